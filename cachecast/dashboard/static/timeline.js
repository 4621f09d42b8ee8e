// The past as a picture: what each placement predicted, what staying would have cost, and who was away.
import { fill } from "./nodes.js";
import { wordsFor } from "./past.js";
import { date, shape } from "./text.js";

const LEFT = 66, RIGHT = 12, TOP = 22, CHART_HEIGHT = 110, ROW_HEIGHT = 14, AXIS_HEIGHT = 22;
const MINUTE = 60, HOUR = 3600, DAY = 86400;
const TICK_SECONDS = [1, 5, 15, MINUTE, 5 * MINUTE, 15 * MINUTE, HOUR, 3 * HOUR, 6 * HOUR, DAY, 7 * DAY, 30 * DAY];
const PIXELS_A_TICK = 75;
const ROW_KINDS = ["outage", "added", "retired"];

// Round moments of the local clock, each with its label.
function ticksOf(start, end, most) {
  const step = TICK_SECONDS.find((seconds) => (end - start) / seconds <= most) ?? (end - start) / most;
  const ahead = -MINUTE * new Date(start * 1000).getTimezoneOffset();
  const ticks = [];
  for (let time = Math.ceil((start + ahead) / step) * step - ahead; time <= end; time += step) {
    const [day, clock] = date(time).split(" ");
    ticks.push({ time, text: clock === "00:00:00" || step >= DAY ? day : clock.slice(0, step < MINUTE ? 8 : 5) });
  }
  return ticks;
}

// Draws what lies between two moments. An outage that goes on ends `now`.
export function drawTimeline(svg, { entries, levels, is_in_seconds }, { start, end, now }) {
  const endOf = (entry) => (entry.is_open ? now : entry.end ?? entry.time);
  const spells = entries.filter((entry) => ROW_KINDS.includes(entry.kind) && entry.time <= end && endOf(entry) >= start);
  const moves = entries.filter((entry) => entry.move && entry.time >= start && entry.time <= end);
  const shown = levels.filter((level) => level.start <= end && level.end >= start);
  const drops = shown.filter((level) => level.staying !== null && level.start >= start);
  const rows = [...new Set(spells.map((spell) => spell.subject))].sort((a, b) => a.localeCompare(b, "en", { numeric: true }));

  const width = svg.getBoundingClientRect().width;
  const bottom = TOP + CHART_HEIGHT;
  const height = bottom + ROW_HEIGHT * (rows.length + 0.5) + AXIS_HEIGHT;
  const highest = Math.max(0, ...shown.map((level) => level.cost), ...drops.map((level) => level.staying)) || 1;
  const x = (time) => Math.round(LEFT + (width - LEFT - RIGHT) * Math.min(1, Math.max(0, (time - start) / (end - start))));
  const y = (cost) => bottom - CHART_HEIGHT * cost / highest;
  const rowOf = (subject) => bottom + ROW_HEIGHT * (rows.indexOf(subject) + 1);
  const label = (text, atX, atY, anchor, kind = "") => shape("text", { x: atX, y: atY, "text-anchor": anchor, class: kind }, text);
  const mark = (tag, entry, attributes) => shape(tag, { ...attributes, "data-words": wordsFor(entry, now) }, "",
    shape("title", {}, wordsFor(entry, now)));
  const costAt = new Map(shown.map((level) => [level.start, level.cost]));
  const ticks = ticksOf(start, end, (width - LEFT - RIGHT) / PIXELS_A_TICK);

  svg.setAttribute("height", height);
  fill(svg, [
    label(is_in_seconds ? "predicted seconds a round" : "predicted airtime, in mean requests", LEFT, 8, "start"),
    label(highest < 0.01 ? highest.toExponential(1) : highest.toPrecision(3), LEFT - 6, TOP, "end"),
    label("0", LEFT - 6, bottom, "end"),
    shape("path", { d: `M${LEFT},${bottom}H${width - RIGHT}` + ticks.map(({ time }) => `M${x(time)},${TOP}V${height - 16}`).join(""), class: "axis" }),
    ...ticks.map(({ time, text }) => label(text, Math.min(x(time), width - 30), height - 8, "middle", "tick")),
    ...shown.map((level) => shape("path", { d: `M${x(level.start)},${y(level.cost)}H${x(level.end)}`, class: "cost" })),
    ...drops.map((level) => shape("path", { d: `M${x(level.start) - 6},${y(level.staying)}h6V${y(level.cost)}`, class: "staying" })),
    ...moves.map((entry) => mark("circle", entry, {
      cx: x(entry.time), cy: y(costAt.get(entry.time) ?? 0), r: 4, class: entry.move.realised_gain < 0 ? "move lost" : "move",
    })),
    ...rows.map((subject) => label(subject, LEFT - 6, rowOf(subject), "end")),
    ...spells.map((spell) => mark("rect", spell, {
      x: x(spell.time) - 2, y: rowOf(spell.subject) - 4, width: x(endOf(spell)) - x(spell.time) + 4, height: 8,
      class: spell.kind, "data-agent": spell.subject,
    })),
  ]);
}

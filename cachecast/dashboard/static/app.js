// Polls the server and fills the page. Text only ever goes in through textContent.
import { drawMap, drawRanks } from "./charts.js";
import { fill, keyed, write } from "./nodes.js";
import { listPast, viewOf } from "./past.js";
import { drawPlace } from "./place.js";
import { watchSearch } from "./search.js";
import { byId, count, date, duration, element, percent, size } from "./text.js";
import { drawTimeline } from "./timeline.js";

const POLL_MILLISECONDS = 1000, PATIENCE_MILLISECONDS = 15000, PACE_MILLISECONDS = 10000;
const STALE_MILLISECONDS = 3500;
const STEPS = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0] };

const row = (...cells) => element("tr", "", "", ...cells);
const number = (text) => element("td", text, "n");
const ask = (address) => fetch(address, { signal: AbortSignal.timeout(PATIENCE_MILLISECONDS) })
  .then((response) => (response.ok ? response.json() : null)).catch(() => null);
const search = watchSearch(ask);

let latest, answeredAt, searching, locate, placeOf, served = [], around, cell = { tx: 0, band: 0 }, markAt = -1;

// The rate is over the last few polls of one migration, by one run of the controller.
function showPace({ served_bytes, origin_bytes, missing_bytes: missing, epoch, first_serial: run }) {
  const bytes = served_bytes + origin_bytes;
  const now = performance.now();
  served = served.filter((old) => missing && old.epoch === epoch && old.run === run && now - old.at < PACE_MILLISECONDS);
  const rate = served.length ? 1000 * (bytes - served[0].bytes) / (now - served[0].at) : undefined;
  served.push({ at: now, bytes, epoch, run });
  const moving = rate >= 1 ? `${size(rate)}/s, about ${duration(missing / rate)} left` : "nothing is moving";
  write("pace", missing && rate !== undefined ? moving : "");
}

// A topology changes only when the controller starts, or an agent is added.
async function showPlace({ has_topology, first_serial, slots }) {
  const version = `${first_serial} ${slots}`;
  byId("topology").hidden = !has_topology;
  if (!has_topology || placeOf === version) return;
  const place = await ask("api/place");
  if (!place) return;
  placeOf = version;
  const span = drawPlace(byId("place"), place);
  const dots = place.users.length < place.user_count ? `${count(place.users.length)} of ${count(place.user_count)} users` : "users";
  write("scale", `${place.is_to_scale ? `${count(Math.round(span))} m across` : "a sketch from the losses"}; dots are ${dots}`);
}

function showState(word) {
  if (byId("state").textContent !== word) byId("state").textContent = word;
  byId("state").className = `badge ${word}`;
  byId("lost").hidden = word !== "lost";
}

// Before its first answer a controller is only starting.
function showSilence() {
  if (!latest) return showState("starting");
  showState("lost");
  write("age", `${date(latest.now)}, ${duration((performance.now() - answeredAt) / 1000)} ago`);
  write("pace", "");
}

function heldByUsers({ boundaries, cached, files }) {
  const ends = [...boundaries.slice(1), files];
  const tiers = cached.map((share, at) => ({ share, end: ends[at] })).filter(({ share }, at) => share !== cached[at + 1]);
  const amount = (share) => ({ 0: "nothing", 1: "all" })[share] ?? percent(share, 0);
  const parts = tiers.map(({ share, end }, at) => `${amount(share)} of ranks ${count((tiers[at - 1]?.end ?? boundaries[0]) + 1)} to ${count(end)}`);
  return parts.length ? `Users hold ${parts.join(", ")}. A file that they hold whole needs few copies on transmitters.` : "";
}

function figuresOf({ url, readers, queue, latency, air_busy }) {
  return [
    ["Gateway's readers", count(readers), `${url}, with ${count(queue)} segments waiting`],
    ["Latency of a segment", latency === null ? "–" : `${latency.toPrecision(2)} s`, "the mean over the last ten seconds"],
    ["Air busy", percent(air_busy, 0), "of the last ten seconds"],
  ];
}

// Agents with the same trouble share a line.
function troublesOf(agents) {
  const byCause = new Map();
  for (const { name, trouble } of agents.filter((agent) => agent.trouble)) {
    byCause.set(trouble, [...(byCause.get(trouble) ?? []), name]);
  }
  return [...byCause].map(([cause, names]) => `${names.join(", ")}: ${cause}`);
}

function showSummary({ status: { plan, network, agents, ...status }, gateways, crashes }) {
  write("network", `${count(network.users)} users · ${count(network.transmitters)} transmitters · ` +
    `${network.states} states · scheme ${plan.scheme}`);
  write("tiers", heldByUsers(plan));
  byId("pinned").hidden = !status.pinned;
  showState(status.health === "migrating" && status.planning ? "planning" : status.health);

  const sum = (field) => agents.filter((agent) => agent.online).reduce((total, agent) => total + agent[field], 0);
  const against = (own, uniform) => `uniform takes ${uniform.toPrecision(3)}: a gain of ${(uniform / own).toFixed(2)}`;
  const seconds = plan.seconds === null ? [] : [[plan.fec ? "Planned seconds" : "Planned ideal seconds", plan.seconds.toPrecision(3), against(plan.seconds, plan.uniform_seconds)]];
  const hits = status.min_copies ? [] : [["Hit ratio", percent(status.hit_ratio, 1), `${size(status.backhaul_bytes)} fetched for misses`]];
  fill(byId("figures"), [
    ["Epoch", count(status.epoch), `${count(status.reported_requests)} requests reported`],
    ["Library", `${count(plan.files)} files`, size(plan.library_bytes)],
    ["Cached", size(sum("used_bytes")), `of ${size(sum("capacity_bytes"))}, on live agents`],
    ["Planned delay, in files", plan.delay.toFixed(1), against(plan.delay, plan.uniform_delay)],
    ["Planned airtime, in files", plan.airtime.toFixed(1), against(plan.airtime, plan.uniform_airtime)],
    ...seconds,
    ...hits,
    ...gateways.flatMap(figuresOf),
  ].map(([name, value, note]) => element("div", "", "", element("dt", name), element("dd", value), element("dd", note))));

  const remarks = [...status.problems, ...troublesOf(agents), ...crashes, ...plan.notes];
  fill(byId("remarks"), remarks.map((remark) => element("li", remark)));
  byId("remarks").hidden = !remarks.length;

  const total = Math.max(status.moved_bytes, status.arrived_bytes + status.missing_bytes);
  byId("progress").value = total ? status.arrived_bytes / total : 1;
  write("migration", `${size(status.arrived_bytes)} of ${size(total)} moved`);
}

function showAgents(agents) {
  write("online", `${agents.filter((agent) => agent.online).length} of ${agents.length} online; bars show fill`);
  fill(byId("agents"), agents.map((agent) => {
    const bar = Object.assign(element("progress"), { max: agent.capacity_bytes || 1, value: agent.used_bytes });
    const state = agent.trouble && agent.state === "ready" ? "troubled" : agent.state;
    const bytes = element("small", `${size(agent.used_bytes)} of ${size(agent.capacity_bytes)}`);
    return keyed(agent.name, element("li", agent.name, agent.trouble ? "troubled" : state, element("span", state), bytes, bar));
  }));
}

function showTop({ top }) {
  fill(byId("top"), top.map(([name, share, copies]) =>
    keyed(name, row(element("td", name, "long"), number(percent(share, 2)), number(copies.toFixed(1))))));
}

function showPast() {
  if (!latest?.past) return;
  const view = viewOf(byId("range").value, around, latest.past.entries, latest.now);
  drawTimeline(byId("timeline"), latest.past, view);
  listPast(byId("past"), latest.past.entries, view);
}

function showCharts() {
  showPast();
  if (latest?.overview?.held.length !== latest?.status.agents.length || !latest) return;
  drawRanks(byId("ranks"), latest.overview);
  locate = drawMap(byId("map"), latest.overview, latest.status.agents);
}

function pointAt({ tx, band }) {
  const share = latest?.overview?.held[tx]?.[band];
  if (share === undefined) return;
  cell = { tx, band };
  const { ranks, names } = latest.overview, first = (ranks[band - 1] ?? 0) + 1;
  const files = first === ranks[band] ? `rank ${count(first)}:` : `ranks ${count(first)} to ${count(ranks[band])}, from`;
  write("pointed", `${latest.status.agents[tx].name} holds ${percent(share, 0)} of ${files} ${names[band]}`);
}

function stepThroughMarks(step) {
  const leftOf = (mark) => mark.getBBox().x;
  const marks = [...byId("timeline").querySelectorAll("[data-words]")].sort((a, b) => leftOf(a) - leftOf(b));
  markAt = Math.max(0, Math.min(marks.length - 1, markAt + step));
  write("moment", marks[markAt]?.dataset.words ?? "");
}

function onArrows(id, move) {
  byId(id).addEventListener("keydown", (event) => {
    if (!STEPS[event.key]) return;
    event.preventDefault();
    move(...STEPS[event.key]);
  });
}

for (const kind of ["pointermove", "pointerdown"]) {
  byId("map").addEventListener(kind, (event) => locate && pointAt(locate(event.offsetX, event.offsetY)));
  byId("timeline").addEventListener(kind, ({ target }) => target.dataset.words && write("moment", target.dataset.words));
}
byId("map").addEventListener("focus", () => pointAt(cell));
onArrows("map", (down, right) => pointAt({ tx: cell.tx + down, band: cell.band + right }));
onArrows("timeline", (down, right) => stepThroughMarks(down + right));
byId("range").addEventListener("change", showPast);
byId("past").addEventListener("click", ({ target }) => {
  if (!target.dataset.time || !getSelection().isCollapsed) return;
  around = Number(target.dataset.time);
  byId("range").querySelector("[value=around]").hidden = false;
  byId("range").value = "around";
  showPast();
});
addEventListener("resize", showCharts);

async function show(state) {
  if (state) {
    latest = state;
    answeredAt = performance.now();
    showSummary(state);
    showAgents(state.status.agents);
    if (state.overview) showTop(state.overview);
    showPace(state.status);
    showCharts();
    await showPlace(state.status);
  } else {
    showSilence();
  }
  // Not awaited, so that a slow search does not make the rest look stale.
  searching ??= search(latest?.status.agents ?? [], latest?.gateways[0]).finally(() => { searching = undefined; });
}

async function poll() {
  try {
    await show(await ask("api/state"));
    byId("broken").hidden = true;
  } catch (error) {
    write("broken", `The page could not be drawn, so it may be out of date: ${error.message}`);
    byId("broken").hidden = false;
  }
  setTimeout(poll, POLL_MILLISECONDS);
}

// A frozen controller does not refuse a poll, but leaves it hanging.
setInterval(() => performance.now() > answeredAt + STALE_MILLISECONDS && showSilence(), POLL_MILLISECONDS / 2);
poll();

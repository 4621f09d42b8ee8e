// The past as a list, newest first, and the stretch of time that is in view.
import { fill, keyed } from "./nodes.js";
import { date, duration, element, percent, size } from "./text.js";

const ENTRIES_LISTED = 300, SHORTEST_VIEW_SECONDS = 10, SECONDS_AROUND = 60;

const gainOf = (gain) => (gain === null || gain === undefined ? "–" : percent(gain));
const number = (text) => element("td", text, "n");

function lengthOf({ time, end, is_open }, now) {
  if (is_open) return `${duration(now - time)} so far`;
  return end === null ? "–" : duration(end - time);
}

export function wordsFor(entry, now) {
  const { time, end, kind, subject, move } = entry;
  const until = end !== null && !move ? ` to ${date(end)}` : "";
  const length = end !== null || entry.is_open ? `, ${lengthOf(entry, now)}` : "";
  const gains = move ? `; predicted gain ${gainOf(move.predicted_gain)}, realised ${gainOf(move.realised_gain)}` : "";
  return `${subject}: ${kind}, ${date(time)}${until}${length}${gains}`;
}

// `choice` is "all", "around" a moment, or the last so many seconds.
export function viewOf(choice, around, entries, now) {
  if (choice === "around") return { start: around - SECONDS_AROUND, end: Math.min(now, around + SECONDS_AROUND), now };
  const start = choice === "all" ? entries[0]?.time ?? now : now - Number(choice);
  return { start: Math.min(start, now - SHORTEST_VIEW_SECONDS), end: now, now };
}

export function listPast(body, entries, { start, end, now }) {
  const inView = entries.filter((entry) => entry.time <= end && (entry.is_open || (entry.end ?? entry.time) >= start));
  fill(body, inView.slice(-ENTRIES_LISTED).toReversed().map((entry) => {
    const { time, kind, subject, detail, move } = entry;
    const when = element("button", date(time));
    when.dataset.time = time;
    when.title = "Zoom to this moment";
    return keyed(`${kind} ${subject} ${["kept", "deferred"].includes(kind) || time}`, element("tr", "", "",
      element("td", "", "when", when),
      element("td", "", "what", element("span", kind, `badge ${kind}`), element("span", ` ${subject}`)),
      number(lengthOf(entry, now)),
      number(gainOf(move?.predicted_gain)),
      number(gainOf(move?.realised_gain)),
      number(move ? size(move.moved_bytes) : "–"),
      element("td", detail, "long"),
    ));
  }));
}

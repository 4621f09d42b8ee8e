// Polls the server and fills the page. Text only ever goes in through textContent.
import { drawMap, drawRanks } from "./charts.js";
import { drawPlace, markPlace } from "./place.js";

const POLL_MILLISECONDS = 1000, PATIENCE_MILLISECONDS = 15000;
const byId = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en");
const percent = (share, digits = 1) => `${(100 * share).toFixed(digits)}%`;
const PACE_MILLISECONDS = 10000;
const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");
const row = (...cells) => element("tr", "", "", ...cells);
const ask = (address) => fetch(address, { signal: AbortSignal.timeout(PATIENCE_MILLISECONDS) })
  .then((response) => (response.ok ? response.json() : null)).catch(() => null);
let latest, locate, placeOf, served = [];

function element(tag, text = "", className = "", ...children) {
  const made = Object.assign(document.createElement(tag), { textContent: text, className });
  if (className === "long") made.title = text;
  made.append(...children);
  return made;
}

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(bytes || 1) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

function duration(seconds) {
  if (seconds < 90) return `${Math.ceil(seconds)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

// The rate is over the last few polls of one migration, by one run of the controller.
function showPace({ served_bytes, origin_bytes, missing_bytes: missing, epoch, pid }) {
  const bytes = served_bytes + origin_bytes;
  const now = performance.now();
  served = served.filter((old) => missing && old.epoch === epoch && old.pid === pid && old.bytes <= bytes && now - old.at < PACE_MILLISECONDS);
  const rate = served.length ? 1000 * (bytes - served[0].bytes) / (now - served[0].at) : undefined;
  served.push({ at: now, bytes, epoch, pid });
  const moving = rate >= 1 ? `${size(rate)}/s, about ${duration(missing / rate)} left` : "nothing is moving";
  byId("pace").textContent = missing && rate !== undefined ? moving : "";
}

function showEvents(events) {
  byId("events").replaceChildren(...events.toReversed().map(({ time, kind, agent, detail }) => row(
    element("td", clock(time)),
    element("td", "", "", element("span", kind, `badge ${kind === "replaced" ? "re-placed" : kind}`)),
    element("td", agent ?? ""),
    element("td", detail, "long"),
  )));
}

async function search() {
  const text = byId("search").value.trim();
  const answer = text ? await ask(`api/search?q=${encodeURIComponent(text.toWellFormed())}`) : { files: [] };
  if (!answer || text !== byId("search").value.trim()) return;
  const items = answer.files.map(([name, file]) => {
    const holders = Object.entries(file.holders).map(([agent, ranges]) => {
      const held = ranges.reduce((total, [start, stop]) => total + stop - start, 0);
      return held === file.size ? agent : `${agent} (${percent(held / file.size, 0)})`;
    });
    const facts = element("small", `rank ${count(file.rank)}, ${file.copies.toFixed(1)} copies`);
    return element("li", "", "", element("b", name), facts, element("div", holders.join(", ") || "no live holder"));
  });
  const [first, found] = answer.files[0] ?? [];
  markPlace(byId("place"), found?.holders ?? {}, latest?.status.agents ?? []);
  byId("marked").textContent = found ? `the holders of ${first} are filled in` : "search for a file to mark its holders";
  byId("found").replaceChildren(...(items.length || !text ? items : [element("li", "No file has such a name.")]));
}

// A topology changes only when the controller starts.
async function showPlace({ has_topology, pid }) {
  byId("topology").hidden = !has_topology;
  if (!has_topology || placeOf === pid) return;
  const place = await ask("api/place");
  if (!place) return;
  placeOf = pid;
  const span = drawPlace(byId("place"), place);
  byId("scale").textContent = place.is_to_scale
    ? `${count(Math.round(span))} m across; dots are users`
    : "a sketch from the losses; dots are users";
}

function showState(word) {
  Object.assign(byId("state"), { textContent: word, className: `badge ${word}` });
  byId("lost").hidden = word !== "lost";
}

function showSummary({ plan, network, agents, ...status }) {
  byId("network").textContent = `${count(network.users)} users · ${count(network.transmitters)} transmitters · ` +
    `${network.states} states · scheme ${plan.scheme}`;
  const absent = agents.some((agent) => !agent.online && agent.state !== "drained");
  byId("pinned").hidden = !status.pinned;
  showState(status.converged ? "converged" : absent ? "degraded" : status.planning ? "planning" : "migrating");
  const sum = (field) => agents.reduce((total, agent) => total + agent[field], 0);
  const against = (own, uniform) => `uniform takes ${uniform.toFixed(1)}: a gain of ${(uniform / own).toFixed(2)}`;
  byId("figures").replaceChildren(...[
    ["Epoch", count(status.epoch), `${count(status.reported_requests)} requests reported`],
    ["Library", `${count(plan.files)} files`, size(plan.library_bytes)],
    ["Cached", size(sum("used_bytes")), `of ${size(sum("capacity_bytes"))}`],
    ["Delay, in files", plan.delay.toFixed(1), against(plan.delay, plan.uniform_delay)],
    ["Airtime, in files", plan.airtime.toFixed(1), against(plan.airtime, plan.uniform_airtime)],
  ].map(([name, value, note]) => element("div", "", "", element("dt", name), element("dd", value), element("dd", note))));

  const troubles = agents.filter((agent) => agent.problem).slice(0, 5).map((agent) => `${agent.name}: ${agent.problem}`);
  const remarks = [...status.problems, ...troubles, ...plan.notes];
  byId("remarks").replaceChildren(...remarks.map((remark) => element("li", remark)));
  byId("remarks").hidden = !remarks.length;

  const total = Math.max(status.moved_bytes, status.missing_bytes);
  byId("progress").value = total ? 1 - status.missing_bytes / total : 1;
  byId("migration").textContent = `${size(total - status.missing_bytes)} of ${size(total)} moved`;
}

function showAgents(agents) {
  byId("online").textContent = `${agents.filter((agent) => agent.online).length} of ${agents.length} online; bars show fill`;
  byId("agents").replaceChildren(...agents.map((agent) => {
    const fill = Object.assign(element("progress"), { max: agent.capacity_bytes || 1, value: agent.used_bytes });
    const item = element("li", agent.name, agent.problem ? "troubled" : agent.state, element("span", agent.state), fill);
    item.title = `${size(agent.used_bytes)} of ${size(agent.capacity_bytes)}, epoch ${agent.epoch} ${agent.problem}`;
    return item;
  }));
}

function showTables({ decisions, top }) {
  const number = (text) => element("td", text, "n");
  byId("decisions").replaceChildren(...decisions.toReversed().map((decision) => {
    const outcome = decision.replaced ? "re-placed" : decision.deferred ? "deferred" : "kept";
    const bytes = (value) => number(decision.replaced ? size(value) : "–");
    return row(
      element("td", clock(decision.time)),
      number(decision.epoch),
      element("td", "", "", element("span", outcome, `badge ${outcome}`)),
      number(decision.gain ? percent(decision.gain) : "–"),
      bytes(decision.moved_bytes),
      // The bound follows from the change in copies alone, so for a drain it can be 0, which says nothing.
      decision.min_moved_bytes ? bytes(decision.min_moved_bytes) : number("–"),
      element("td", decision.reason, "long"),
    );
  }));
  byId("top").replaceChildren(...top.map(([name, share, copies]) =>
    row(element("td", name, "long"), number(percent(share, 2)), number(copies.toFixed(1)))));
}

function showCharts() {
  if (!latest?.overview) return;
  const { status, overview } = latest;
  drawRanks(byId("ranks"), overview, status.network.transmitters * status.network.tx_cache);
  locate = drawMap(byId("map"), overview, status.agents);
}

byId("map").addEventListener("pointermove", (event) => {
  const { tx, band } = locate?.(event.offsetX, event.offsetY) ?? {};
  const share = latest?.overview?.held[tx]?.[band];
  if (share === undefined) return;
  const { ranks, names } = latest.overview, first = (ranks[band - 1] ?? 0) + 1;
  const files = first === ranks[band] ? `rank ${count(first)}:` : `ranks ${count(first)} to ${count(ranks[band])}, from`;
  byId("pointed").textContent = `${latest.status.agents[tx].name} holds ${percent(share, 0)} of ${files} ${names[band]}`;
});
addEventListener("resize", showCharts);
byId("search").addEventListener("input", search);

async function poll() {
  const state = await ask("api/state");
  if (state) {
    latest = state;
    showSummary(state.status);
    showAgents(state.status.agents);
    if (state.overview) showTables(state.overview);
    showPace(state.status);
    showEvents(state.events);
    showCharts();
    await showPlace(state.status);
    await search();
  } else {
    showState("lost");
  }
  setTimeout(poll, POLL_MILLISECONDS);
}

poll();

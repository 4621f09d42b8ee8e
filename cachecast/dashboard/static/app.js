// Polls the server and fills the page. Text only ever goes in through textContent.
import { drawMap, drawRanks } from "./charts.js";

const POLL_MILLISECONDS = 1000, PATIENCE_MILLISECONDS = 15000;
const byId = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en");
const percent = (share, digits = 1) => `${(100 * share).toFixed(digits)}%`;
let latest, locate;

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

function showState(word) {
  Object.assign(byId("state"), { textContent: word, className: `badge ${word}` });
  byId("lost").hidden = word !== "lost";
}

function showSummary({ plan, network, agents, ...status }) {
  byId("network").textContent = `${count(network.users)} users · ${count(network.transmitters)} transmitters · ` +
    `${network.states} states · scheme ${plan.scheme}`;
  const absent = agents.some((agent) => !agent.online);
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
  const row = (...cells) => element("tr", "", "", ...cells);
  const number = (text) => element("td", text, "n");
  byId("decisions").replaceChildren(...decisions.toReversed().map((decision) => {
    const outcome = decision.replaced ? "re-placed" : decision.deferred ? "deferred" : "kept";
    const bytes = (value) => number(decision.replaced ? size(value) : "–");
    return row(
      element("td", new Date(decision.time * 1000).toLocaleTimeString("en-GB")),
      number(decision.epoch),
      element("td", "", "", element("span", outcome, `badge ${outcome}`)),
      number(decision.gain ? percent(decision.gain) : "–"),
      bytes(decision.moved_bytes),
      bytes(decision.min_moved_bytes),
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

async function poll() {
  const request = fetch("api/state", { signal: AbortSignal.timeout(PATIENCE_MILLISECONDS) });
  const state = await request.then((response) => (response.ok ? response.json() : null)).catch(() => null);
  if (state) {
    latest = state;
    showSummary(state.status);
    showAgents(state.status.agents);
    if (state.overview) showTables(state.overview);
    showCharts();
  } else {
    showState("lost");
  }
  setTimeout(poll, POLL_MILLISECONDS);
}

poll();

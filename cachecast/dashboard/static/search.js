// Who holds a file, as a list and on the map.
import { fill, keyed, write } from "./nodes.js";
import { markPlace } from "./place.js";
import { byId, count, element, percent } from "./text.js";

const LONGEST_NAME = 1000, RESULTS_AT_A_TIME = 7, MOST_RESULTS = 994;

let results = [], agents = [], gateway, chosen, most = RESULTS_AT_A_TIME;

function sharesOf(file) {
  const held = (ranges) => ranges.reduce((total, [start, stop]) => total + stop - start, 0);
  return Object.fromEntries(Object.entries(file.holders).map(([agent, ranges]) => [agent, held(ranges) / file.size]));
}

function linkTo(name) {
  const path = name.toWellFormed().split("/").map(encodeURIComponent).join("/");
  // A gateway that serves on every address is reached by the one that this page came from.
  const base = gateway.url.replace(/\/\/(0\.0\.0\.0|\[::\]):/, `//${location.hostname}:`);
  return Object.assign(element("a", "open"), { href: `${base}/files/${path}`, target: "_blank", rel: "noopener" });
}

// A result that has the focus stays, even if others have become more popular.
function withFocused(found) {
  const name = document.activeElement.closest("#found li")?.dataset.key;
  return found.some(([other]) => other === name) ? found : [...found, ...results.filter(([other]) => other === name)];
}

function show(message) {
  const [marked, found] = results.find(([name]) => name === chosen) ?? results[0] ?? [];
  fill(byId("found"), results.map(([name, file]) => {
    const holders = Object.entries(sharesOf(file)).map(([agent, share]) => (share === 1 ? agent : `${agent} (${percent(share, 0)})`));
    const button = element("button", name);
    button.setAttribute("aria-pressed", name === marked);
    const facts = element("small", `rank ${count(file.rank)}, ${file.copies.toFixed(1)} copies`);
    const links = gateway ? [linkTo(name)] : [];
    return keyed(name, element("li", "", "", button, facts, ...links, element("div", holders.join(", ") || "no live holder")));
  }));
  if (message !== undefined) write("searched", message);
  markPlace(byId("place"), found ? sharesOf(found) : {}, agents);
  write("marked", found ? `the holders of ${marked} are filled in` : "search for a file to mark its holders");
}

// `ask` fetches JSON, or null. It returns a function that searches again, for the fleet as it now is.
export function watchSearch(ask) {
  async function search() {
    const text = byId("search").value.trim();
    const isAskable = text && text.length <= LONGEST_NAME;
    const answer = isAskable && await ask(`api/search?q=${encodeURIComponent(text.toWellFormed())}&most=${most}`);
    if (text !== byId("search").value.trim()) return;
    results = answer ? withFocused(answer.files) : [];
    byId("more").hidden = !answer?.has_more || most >= MOST_RESULTS;
    if (!isAskable) show(text && `Search for at most ${count(LONGEST_NAME)} characters of a name.`);
    else if (!answer) show("The controller does not answer, so nothing can be searched.");
    else if (answer.has_more) show("More files match.");
    else show(results.length ? "" : "No file has such a name.");
  }

  byId("search").addEventListener("input", () => { most = RESULTS_AT_A_TIME; search(); });
  byId("more").addEventListener("click", () => { most = Math.min(MOST_RESULTS, 4 * most); search(); });
  byId("found").addEventListener("click", (event) => {
    if (event.target.tagName !== "BUTTON") return;
    chosen = event.target.textContent;
    show();
  });
  return (agentsNow, gatewayNow) => { agents = agentsNow; gateway = gatewayNow; return search(); };
}

// The map of a fleet's topology. A search marks the holders of its first file.
const SIZE = 400, MARGIN = 22;

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

// Returns the span of the map, in the units of its points.
export function drawPlace(svg, { users, transmitters }) {
  const everyone = [...users, ...transmitters];
  const least = [0, 1].map((axis) => Math.min(...everyone.map((point) => point[axis])));
  const span = Math.max(...everyone.flatMap(([x, y]) => [x - least[0], y - least[1]])) || 1;
  const scaled = (value) => MARGIN + (SIZE - 2 * MARGIN) * value / span;
  const centre = ([x, y]) => ({ cx: scaled(x - least[0]), cy: SIZE - scaled(y - least[1]) });
  const radius = Math.max(3, Math.min(11, 90 / Math.sqrt(transmitters.length)));
  svg.setAttribute("viewBox", `0 0 ${SIZE} ${SIZE}`);
  svg.replaceChildren(
    ...users.map((point) => shape("circle", { ...centre(point), r: users.length > 500 ? 1.2 : 2, class: "user" })),
    ...transmitters.map((point, tx) => {
      const { cx, cy } = centre(point);
      const marker = shape("g", { class: "transmitter", "data-agent": `tx-${tx}` });
      marker.append(shape("title", {}, `tx-${tx}`), shape("circle", { cx, cy, r: radius }));
      if (radius > 8) marker.append(shape("text", { x: cx, y: cy }, tx));
      return marker;
    }),
  );
  return span;
}

export function markPlace(svg, holders, agents) {
  svg.querySelectorAll(".transmitter").forEach((marker, tx) => {
    marker.classList.toggle("holder", marker.dataset.agent in holders);
    marker.classList.toggle("away", !agents[tx]?.online);
  });
}

// The two charts share one logarithmic axis of ranks, so that they line up.
const LEFT = 58, RIGHT = 40;

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

function prepare(canvas, overview) {
  const { width, height } = canvas.getBoundingClientRect();
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  pen.textBaseline = "middle";
  const x = (rank) => LEFT + (width - LEFT - RIGHT) * Math.log(rank) / Math.log(overview.ranks.at(-1) + 1);
  const edges = [x(1), ...overview.ranks.map((end) => x(end + 1))];
  const label = (text, atX, atY, align, tone = "faint") => {
    pen.textAlign = align;
    pen.fillStyle = colour(tone);
    pen.fillText(text, atX, atY);
  };
  return { pen, width, height, x, edges, label };
}

function steps(pen, edges, heights) {
  pen.beginPath();
  heights.forEach((y, band) => { pen.lineTo(edges[band], y); pen.lineTo(edges[band + 1], y); });
}

export function drawRanks(canvas, overview) {
  const meanCopies = overview.mean_copies;
  const { pen, width, height, x, edges, label } = prepare(canvas, overview);
  const top = 24, bottom = height - 20, right = width - RIGHT;
  const shares = overview.popularity.filter((share) => share > 0).map(Math.log10);
  const high = Math.ceil(Math.max(...shares)), low = Math.max(high - 8, Math.min(high - 1, Math.floor(Math.min(...shares))));
  const yShare = (power) => bottom - (bottom - top) * (Math.max(power, low) - low) / (high - low);
  const perLine = Math.ceil(Math.max(...overview.copies, meanCopies) / (high - low));
  const yCopies = (copies) => bottom - (bottom - top) * copies / (perLine * (high - low));

  for (let power = low; power <= high; power++) {
    pen.fillStyle = colour("line");
    pen.fillRect(LEFT, Math.round(yShare(power)), right - LEFT, 1);
    label(power > -6 ? `${Number(`1e${power + 2}`)}%` : `1e${power + 2}%`, LEFT - 6, yShare(power), "right", "blue");
    label(perLine * (power - low), right + 6, yShare(power), "left", "orange");
  }
  for (let rank = 1; rank <= overview.ranks.at(-1); rank *= 10) label(rank.toLocaleString("en"), x(rank), height - 8, "center");
  label(width < 480 ? "share" : "share of requests", LEFT, 8, "left", "blue");
  label(width < 480 ? "live copies" : "live copies (dashed: if all were equal)", right, 8, "right", "orange");

  steps(pen, edges, overview.copies.map(yCopies));
  pen.strokeStyle = pen.fillStyle = colour("orange");
  pen.lineWidth = 1.5;
  pen.stroke();
  pen.lineTo(right, bottom);
  pen.lineTo(LEFT, bottom);
  pen.globalAlpha = 0.14;
  pen.fill();
  pen.globalAlpha = 1;
  pen.setLineDash([4, 4]);
  steps(pen, [LEFT, right], [yCopies(meanCopies)]);
  pen.stroke();
  pen.setLineDash([]);
  steps(pen, edges, overview.popularity.map((share) => yShare(Math.log10(share))));
  pen.strokeStyle = colour("blue");
  pen.lineWidth = 2;
  pen.stroke();
}

// Returns a function that tells which agent and band lie under a point.
export function drawMap(canvas, overview, agents) {
  const { pen, height, edges, label } = prepare(canvas, overview);
  const rowHeight = height / agents.length, labelEvery = [1, 2, 5, 10, 20, 50, 100, 500].find((n) => n * rowHeight >= 14);
  const pixel = (value) => Math.round(value * devicePixelRatio) / devicePixelRatio;
  overview.held.forEach((row, tx) => {
    const y = pixel(tx * rowHeight), tall = Math.max(0.5, pixel((tx + 1) * rowHeight) - y - (rowHeight > 4));
    pen.fillStyle = colour(agents[tx].online ? "blue" : "red");
    row.forEach((share, band) => {
      pen.globalAlpha = 0.05 + 0.95 * share ** 0.7;
      pen.fillRect(pixel(edges[band]), y, pixel(edges[band + 1]) - pixel(edges[band]), tall);
    });
    pen.globalAlpha = 1;
    if (tx % labelEvery === 0) label(agents[tx].name, LEFT - 6, Math.max(6, y + tall / 2), "right");
  });
  return (x, y) => ({ tx: Math.floor(y / rowHeight), band: edges.findIndex((edge) => edge > x) - 1 });
}

// The convergence plot: one number of each row of a job's history.

const [LEFT, RIGHT, TOP, BOTTOM] = [62, 390, 10, 160];

function shape(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

export function drawPlot(svg, history, metric) {
  const rows = history.filter((row) => Number.isFinite(row[metric]));
  const logarithmic = rows.every((row) => row[metric] > 0);
  const heights = rows.map((row) => (logarithmic ? Math.log10(row[metric]) : row[metric]));
  const low = Math.min(...heights);
  const span = Math.max(...heights) - low || 1;
  const [first, last] = [rows[0].step, rows.at(-1).step];
  const x = (step) => LEFT + ((RIGHT - LEFT) * (step - first)) / (last - first || 1);
  const y = (height) => BOTTOM - ((BOTTOM - TOP) * (height - low)) / span;

  const grid = [0, 1, 2, 3].flatMap((third) => {
    const height = low + (span * third) / 3;
    const label = (logarithmic ? 10 ** height : height).toExponential(2);
    return [
      shape("line", { x1: LEFT, x2: RIGHT, y1: y(height), y2: y(height) }),
      shape("text", { x: LEFT - 6, y: y(height) + 4, "text-anchor": "end" }, label),
    ];
  });
  const below = (at, anchor, text) => shape("text", { x: at, y: BOTTOM + 18, "text-anchor": anchor }, text);
  svg.replaceChildren(
    ...grid,
    below(LEFT, "start", first),
    below((LEFT + RIGHT) / 2, "middle", "step"),
    below(RIGHT, "end", last),
    shape("polyline", { points: rows.map((row, i) => `${x(row.step)},${y(heights[i])}`).join(" ") }),
  );
}

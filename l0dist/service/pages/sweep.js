// A sweep's table, curve and winner.

import { compare, settingOf, variedIn } from "./comparison.js";
import { byId, element, fill, setChoices, setPressed, show } from "./dom.js";
import { counted, number, pairs } from "./format.js";
import { colourOf, drawPlot } from "./plot.js";

const METRICS = ["psnr", "ssim", "relative_error", "support_recovery"];
const SIDES = { first: "A", second: "B" };
const MOST_IN_LEGEND = 6;
let shown = null;

export function showSweep(sweep) {
  shown = sweep;
  byId("sweep").hidden = !sweep?.points.length;
  if (byId("sweep").hidden) return;
  const { points, count, score } = sweep;
  const varied = variedIn(points);
  const listed = count > points.length ? `the best ${points.length} of ` : "";
  show(byId("sweep-summary"), `${listed}${counted(count, "point")}, scored by ${score}: ${sweep.higher_is_better ? "higher" : "lower"} is better`);
  const winner = points.find(({ key }) => key === sweep.winner);
  show(byId("winner"), winner ? `Winner: ${pairs(winner.parameters)}, with ${score} ${number(winner.values.score)}` : "No winner: the sweep has not finished.");
  showTable(sweep, varied);
  showCurve(sweep, varied);
}

function showTable({ points, score, winner }, varied) {
  const metrics = METRICS.filter((name) => name !== score && points.some(({ values }) => name in values));
  const columns = ["score", ...metrics, "iterations", "seconds"];
  fill(byId("point-columns"), ["show", ...varied, score, ...columns.slice(1), "status"], (name) => element("th", {}, name));
  const rows = points.map((point) => ({ ...point, varied, won: point.key === winner }));
  fill(byId("points"), rows, ({ key, parameters, values, notes, has_image, won }) => {
    const buttons = Object.entries(SIDES).map(([side, letter]) =>
      element("button", { name: side, value: key, disabled: !has_image, onclick: () => compare(side, key) }, letter),
    );
    const cells = [...varied.map((name) => number(parameters[name])), ...columns.map((name) => number(values[name] ?? "", name === "seconds" ? 2 : 4))];
    const status = [values.status, values.reason, ...notes].filter(Boolean).join(": ");
    return element(
      "tr",
      { className: won ? "winner" : "" },
      element("td", {}, element("span", { className: "joined" }, ...buttons)),
      ...cells.map((text) => element("td", {}, text)),
      element("td", { className: status === "converged" ? "" : "doubtful" }, status),
    );
  });
  markCompared();
}

function markCompared() {
  for (const button of byId("points").querySelectorAll("button")) setPressed(button, byId(button.name).value === button.value);
}

// A line for each setting of the options that are not on the axis.
function showCurve({ points, winner }, varied) {
  byId("scores").hidden = !varied.length;
  if (!varied.length) return;
  const valuesOf = (name) => new Set(points.map(({ parameters }) => parameters[name])).size;
  setChoices(byId("against"), varied.map((name) => [name, name]), varied.toSorted((a, b) => valuesOf(b) - valuesOf(a))[0]);
  const against = byId("against").value;
  const others = varied.filter((name) => name !== against);
  const lines = Map.groupBy(points.filter(({ parameters }) => against in parameters), (point) => settingOf(point, others));
  const dot = (point) => ({
    x: point.parameters[against],
    y: point.values.score,
    title: `${settingOf(point, varied)}: ${number(point.values.score)}`,
    ringed: point.key === winner,
    onclick: () => point.has_image && compare("second", point.key),
  });
  drawPlot(byId("curve"), [...lines.values()].map((line) => line.map(dot)), against);
  fill(byId("legend"), others.length && lines.size <= MOST_IN_LEGEND ? [...lines.keys()] : [], (setting, line) => {
    const item = element("li", {}, setting);
    item.style.setProperty("--colour", colourOf(line));
    return item;
  });
}

byId("against").onchange = () => showSweep(shown);
byId("compared").addEventListener("change", markCompared);

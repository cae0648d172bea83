// The convergence plot: one number of each row of a job's history.

import { byId, setChoices } from "./dom.js";
import { drawPlot } from "./plot.js";

let history = [];

export function showConvergence(rows) {
  history = rows;
  const metrics = Object.keys(rows.at(-1) ?? {}).filter((name) => name !== "step");
  byId("convergence").hidden = rows.length < 2 || !metrics.length;
  if (byId("convergence").hidden) return;
  const usual = metrics.find((name) => /residual|change|gap/.test(name));
  setChoices(byId("metric"), metrics.map((name) => [name, name]), usual);
  const points = rows.map((row) => ({ x: row.step, y: row[byId("metric").value] }));
  drawPlot(byId("plot"), [points], "step");
}

byId("metric").onchange = () => showConvergence(history);

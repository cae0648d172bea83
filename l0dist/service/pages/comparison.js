// Which images stand side by side: the result or two points of a sweep, and the zero-filled image.

import { get, jobPath, post } from "./api.js";
import { byId, isPressed, setChoices, setPressed } from "./dom.js";
import { number, pairs, stageOf } from "./format.js";
import { closeViewer, showImages } from "./viewer.js";

const RESULT = "result";
const ZERO_FILLED = "Zero-filled";
let chosen = null;
// The pane of the zero-filled image, while it is wanted.
let zeroFilled = null;

export function variedIn(points) {
  const names = new Set(points.flatMap(({ parameters }) => Object.keys(parameters)));
  return [...names].filter((name) => points.length === 1 || points.some(({ parameters }) => parameters[name] !== points[0].parameters[name]));
}

export const settingOf = ({ parameters }, names) => pairs(Object.fromEntries(Object.entries(parameters).filter(([name]) => names.includes(name))), 4);

export function closeComparison() {
  chosen = null;
  wantZeroFilled(false);
  for (const side of ["first", "second"]) byId(side).selectedIndex = -1;
  closeViewer();
}

export function showComparison(job, sweep) {
  const choices = sweep ? choicesIn(sweep, job) : job.state === "succeeded" ? [[RESULT, `Result of ${job.method}`]] : [];
  // A sweep that ends starts again from its winner.
  if (job.id !== chosen?.id || job.state !== chosen.state || !choices.length) closeComparison();
  if (!choices.length) return;
  chosen = job;
  setChoices(byId("first"), choices);
  setChoices(byId("second"), [["", "Nothing: choose a point to compare"], ...choices]);
  byId("compared").hidden = !sweep;
  byId("zero-filled").hidden = job.kind === "solve" || Boolean(job.input?.rhs) || job.method === "zero-filled";
  update();
}

function choicesIn({ points, score, winner }, job) {
  const varied = variedIn(points);
  const labelOf = (point) => settingOf(point, varied);
  const best = job.state === "succeeded" && points.find(({ key }) => key === winner);
  return [
    ...(best ? [[RESULT, `Winner, from all the data: ${labelOf(best)}`]] : []),
    ...points.filter((point) => point.has_image).map((point) => [point.key, `${labelOf(point)} (${score} ${number(point.values.score)})`]),
  ];
}

export function compare(side, key) {
  byId(side).value = side === "second" && byId(side).value === key ? "" : key;
  byId(side).dispatchEvent(new Event("change", { bubbles: true }));
  byId("viewer").scrollIntoView({ block: "nearest" });
}

function update() {
  const sides = [byId("first"), byId("second")].filter((select) => select.value);
  const images = sides.map((select) => ({ job: chosen.id, image: select.value, label: select.selectedOptions[0].text }));
  showImages(zeroFilled ? [...images, zeroFilled] : images);
}

function wantZeroFilled(wanted) {
  zeroFilled = wanted ? { label: ZERO_FILLED, message: "Submitting…" } : null;
  setPressed(byId("zero-filled"), wanted);
}

// The service makes it as a job of its own, which is followed here for as long as it is wanted.
async function followZeroFilled(pane) {
  function tell(changes) {
    if (zeroFilled !== pane) return;
    Object.assign(pane, changes);
    update();
  }
  try {
    let job = await post(`${jobPath(chosen.id)}/zero-filled`);
    while (!job.finished && zeroFilled === pane) {
      tell({ message: job.progress ? stageOf(job.progress) : `${job.state}…` });
      job = await get(jobPath(job.id), { wait: 1 });
    }
    tell(job.state === "succeeded" ? { job: job.id, image: RESULT, message: "" } : { message: job.error ?? job.state });
  } catch (error) {
    tell({ message: error.message });
  }
}

byId("compared").addEventListener("change", update);
byId("zero-filled").onclick = ({ target }) => {
  wantZeroFilled(!isPressed(target));
  update();
  if (zeroFilled) followZeroFilled(zeroFilled);
};

// The chosen job: its state, warnings and record, and the parts that show its result.

import { showActions } from "./actions.js";
import { get, jobPath } from "./api.js";
import { closeComparison, showComparison } from "./comparison.js";
import { showConvergence } from "./convergence.js";
import { byId, element, fill, show, showList } from "./dom.js";
import { bytes, duration, methodOf, moment, pairs, stageOf } from "./format.js";
import { showSweep } from "./sweep.js";

// Where the service put a dropped file, which its user knows only by name.
const UPLOAD_FOLDER = /^.*\/jobs\/[0-9a-f]{16}\/files\//;
let wanted = null;
let shown = null;

// Equal for as long as nothing new can be learnt of a job's result.
const stampOf = (job) => JSON.stringify([job.id, job.state, job.attempts, job.progress]);
const unless = (status, instead) => (error) => (error.status === status ? instead : Promise.reject(error));

export function showNoJob(message) {
  wanted = shown = null;
  byId("detail").hidden = true;
  show(byId("no-job"), message);
  closeComparison();
}

export async function refreshDetail(id) {
  wanted = id;
  try {
    const job = await get(jobPath(id));
    const parts = stampOf(job) === shown ? null : await partsOf(job);
    if (wanted !== id) return;
    if (job.id !== id) history.replaceState(null, "", `#${job.id}`); // The link had the start of an id.
    showJob(job);
    if (parts) showParts(job, ...parts);
  } catch (error) {
    if (!error.status) throw error;
    if (wanted === id) showNoJob(error.message);
  }
}

function partsOf(job) {
  const path = jobPath(job.id);
  return Promise.all([get(`${path}/history`), job.kind === "sweep" ? get(`${path}/points`).catch(unless(409, null)) : null]);
}

function showParts(job, rows, sweep) {
  shown = stampOf(job);
  showConvergence(sweep ? [] : rows);
  showComparison(job, sweep);
  showSweep(sweep);
}

function showJob(job) {
  const { progress, record } = job;
  byId("detail").hidden = false;
  show(byId("no-job"), "");
  show(byId("title"), job.name || job.id);
  show(byId("job-state"), (byId("job-state").dataset.state = job.state));
  const summary = [methodOf(job), job.started && duration(job.seconds), progress && stageOf(progress)];
  show(byId("summary"), summary.filter(Boolean).map((text) => `· ${text}`).join(" "));
  Object.assign(byId("progress"), { hidden: job.state !== "running", max: progress?.total || 1, value: progress?.done ?? 0 });
  showActions(job);
  show(byId("error"), job.error);
  const unconverged = job.converged === false ? ["The solver did not converge."] : [];
  showList(byId("warnings"), [...unconverged, ...job.warnings]);
  showList(byId("notes"), job.notes.filter((note) => !note.startsWith("warning: ")));
  const given = Object.entries(job.input ?? {}).map(([role, value]) => [role, value.replace?.(UPLOAD_FOLDER, "") ?? value]);
  const { path, ...reading } = Object.fromEntries(given);
  const facts = {
    input: path ?? record?.input,
    "read with": pairs(reading),
    batch: job.batch,
    image: record?.shape?.map((size, axis) => `${record.axes[axis]} ${size}`).join(" × "),
    options: pairs(job.options),
    grid: job.grid && [job.grid].flat().slice(0, 10).map((grid) => pairs(grid)).join("; "),
    choices: pairs(Object.fromEntries(Object.entries(record?.choices ?? {}).filter(([, value]) => value !== null)), 4),
    priority: job.priority,
    attempts: job.attempts,
    submitted: moment(job.submitted),
    finished: moment(job.finished),
    "memory estimate": bytes(job.estimate.worker_bytes),
    id: job.id,
    fingerprint: record?.fingerprint,
  };
  const known = Object.entries(facts).filter(([, value]) => value);
  fill(byId("facts"), known, ([name, value]) => [element("dt", {}, name), element("dd", {}, value)]);
}

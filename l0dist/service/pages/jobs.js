// The list of jobs, with its search, filters and pages.

import { get } from "./api.js";
import { askForRefresh, byId, fromTemplate, setChoices, show } from "./dom.js";
import { counted, duration, methodOf, stageOf } from "./format.js";

const PAGE_SIZE = 50;
const STATES = ["queued", "running", "succeeded", "failed", "cancelled"];
const TYPING_MILLISECONDS = 150;
const list = byId("jobs");
let offset = 0;
let listed = [];
let marked = null;

const filters = () => ({ search: byId("search").value.trim(), state: byId("state").value, batch: byId("batch").value, offset });
const total = (counts) => Object.values(counts).reduce((a, b) => a + b, 0);

export async function refreshJobs(counts) {
  const asked = filters();
  const [jobs, batches] = await Promise.all([get("jobs", { ...asked, limit: PAGE_SIZE + 1 }), get("batches")]);
  if (JSON.stringify(asked) !== JSON.stringify(filters())) return listed; // A later request is on its way.
  showFilters(batches.find(({ name }) => name === asked.batch)?.counts ?? counts, batches);
  listed = jobs.slice(0, PAGE_SIZE);
  showRows(listed);
  byId("newer").hidden = offset === 0;
  byId("older").hidden = jobs.length <= PAGE_SIZE;
  show(byId("empty"), jobs.length ? "" : total(counts) ? "No job matches." : "No jobs yet.");
  return listed;
}

function showFilters(counts, batches) {
  setChoices(byId("state"), [["", `All ${total(counts)}`], ...STATES.map((state) => [state, `${counts[state] ?? 0} ${state}`])]);
  setChoices(byId("batch"), [["", "Any batch"], ...batches.map(({ name }) => [name, name])]);
  byId("batch").hidden = !batches.length;
}

// Rows are changed in place, so that a refresh takes neither the focus nor a click away.
function showRows(jobs) {
  const wanted = new Set(jobs.map((job) => `job-${job.id}`));
  for (const row of [...list.children]) if (!wanted.has(row.id)) row.remove();
  jobs.forEach((job, index) => {
    const row = byId(`job-${job.id}`) ?? newRow(job);
    if (list.children[index] !== row) list.insertBefore(row, list.children[index] ?? null);
    updateRow(row, job);
  });
}

function newRow(job) {
  const row = Object.assign(fromTemplate("row"), { id: `job-${job.id}` });
  Object.assign(row.querySelector("a"), { href: `#${job.id}`, title: job.name });
  row.querySelector(".name").textContent = job.name || job.id;
  return row;
}

function updateRow(row, job) {
  const { progress, warnings } = job;
  const state = row.querySelector(".state");
  show(state, (state.dataset.state = job.state));
  const bar = row.querySelector("progress");
  bar.hidden = job.state !== "running";
  if (progress) Object.assign(bar, { max: progress.total || 1, value: progress.done });
  const doubts = [job.converged === false && "did not converge", warnings.length && counted(warnings.length, "warning")].filter(Boolean);
  const note = row.querySelector(".note");
  show(note, progress ? stageOf(progress) : (job.error ?? [methodOf(job), ...doubts].join(" · ")));
  note.classList.toggle("doubtful", !progress && !job.error && doubts.length > 0);
  row.querySelector(".time").textContent = job.started ? duration(job.seconds) : "";
}

export function markChosen(id) {
  const chosen = byId(`job-${id}`);
  for (const row of list.children) row.firstElementChild.setAttribute("aria-current", row === chosen);
  if (chosen && marked !== id) chosen.scrollIntoView({ block: "nearest" });
  marked = chosen ? id : null;
}

export function neighbourOf(id, step) {
  const index = listed.findIndex((job) => job.id === id);
  return listed[index < 0 ? 0 : index + step]?.id;
}

function turnTo(start) {
  offset = Math.max(0, start);
  list.parentElement.scrollTop = 0;
  askForRefresh();
}

let typing;
byId("search").oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(turnTo, TYPING_MILLISECONDS, 0);
};
byId("search").onkeydown = (event) => {
  if (event.key !== "Enter" && event.key !== "ArrowDown") return;
  event.preventDefault();
  list.querySelector("a")?.focus();
};
list.onkeydown = (event) => {
  const row = event.target.closest("li");
  const next = { ArrowDown: row.nextElementSibling, ArrowUp: row.previousElementSibling }[event.key];
  if (!next) return;
  event.preventDefault();
  next.firstElementChild.focus();
};
byId("state").onchange = byId("batch").onchange = () => turnTo(0);
byId("newer").onclick = () => turnTo(offset - PAGE_SIZE);
byId("older").onclick = () => turnTo(offset + PAGE_SIZE);

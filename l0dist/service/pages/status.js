// Everything that a user wrote enters the page through textContent, never as markup.

import { drawPlot } from "./plot.js";

const PAGE_SIZE = 25;
const STATES = ["queued", "running", "succeeded", "failed", "cancelled"];
const view = { state: "", offset: 0 };
const byId = (id) => document.getElementById(id);
const selectedId = () => location.hash.slice(1);

async function api(path, options) {
  const response = await fetch(`/api/v1/${path}`, options);
  if (response.status === 401) location.assign("/login");
  const body = await response.json();
  if (!response.ok) throw new Error(body.detail);
  return body;
}

function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function show(target, text) {
  target.textContent = text ?? "";
  target.hidden = !text;
}

const megabytes = (bytes) => `${Math.ceil(bytes / 1e6).toLocaleString()} MB`;
const duration = (seconds) => (seconds < 120 ? `${seconds.toFixed(1)} s` : `${Math.round(seconds / 60)} min`);
const moment = (seconds) => seconds && new Date(1000 * seconds).toLocaleString();
const pairs = (object) => Object.entries(object ?? {}).map(([name, value]) => `${name} ${JSON.stringify(value)}`).join(", ");

function showOverview({ counts, workers, scheduler_connected }) {
  const total = Object.values(counts).reduce((a, b) => a + b);
  for (const button of byId("filters").children) {
    button.textContent = `${button.value || "all"} ${counts[button.value] ?? total}`;
    button.setAttribute("aria-pressed", button.value === view.state);
  }
  byId("newer").hidden = view.offset === 0;
  byId("older").hidden = view.offset + PAGE_SIZE >= (counts[view.state] ?? total);
  byId("workers").replaceChildren(...workers.map(workerRow));
  const problem = scheduler_connected ? "No worker is connected." : "The scheduler does not answer.";
  show(byId("notice"), workers.length ? "" : `${problem} Jobs wait until that changes.`);
}

function workerRow(worker) {
  const limit = worker.memory_limit ? ` of ${megabytes(worker.memory_limit)}` : "";
  const memory = megabytes(worker.memory_used) + limit;
  const row = element("tr", "");
  for (const text of [worker.address, worker.threads, `${Math.round(worker.cpu_percent)}%`, memory]) {
    row.append(element("td", text));
  }
  return row;
}

// Rows are changed in place, so that a refresh takes neither the focus nor a click away.
function showJobs(jobs) {
  const body = byId("jobs");
  jobs.forEach((job, index) => {
    const row = byId(`job-${job.id}`) ?? newRow(job);
    if (body.children[index] !== row) body.insertBefore(row, body.children[index] ?? null);
    updateRow(row, job);
  });
  while (body.children.length > jobs.length) body.lastElementChild.remove();
  byId("empty").hidden = jobs.length > 0;
}

function newRow(job) {
  const row = byId("row").content.firstElementChild.cloneNode(true);
  row.id = `job-${job.id}`;
  Object.assign(row.querySelector(".name"), { textContent: job.name || job.id, href: `#${job.id}` });
  row.querySelector(".method").textContent = job.kind === "reconstruct" ? job.method : `${job.kind} ${job.method}`;
  row.querySelector(".priority").textContent = job.priority;
  row.querySelector(".cancel").onclick = () => api(`jobs/${job.id}/cancel`, { method: "POST" }).then(refresh, complain);
  return row;
}

function updateRow(row, job) {
  const { progress } = job;
  const state = row.querySelector(".state");
  state.textContent = state.dataset.state = job.state;
  const bar = row.querySelector("progress");
  bar.hidden = job.state !== "running";
  if (progress) Object.assign(bar, { max: progress.total || 1, value: progress.done });
  const ending = job.converged === false ? "did not converge" : job.error;
  const count = progress?.total ? ` ${progress.done} of ${progress.total}` : "";
  show(row.querySelector(".note"), progress ? progress.stage + count : ending);
  row.querySelector(".time").textContent = job.started ? duration(job.seconds) : "";
  row.querySelector(".cancel").hidden = job.finished !== null;
  row.classList.toggle("selected", job.id === selectedId());
}

async function showDetail(id) {
  const path = `jobs/${encodeURIComponent(id)}`;
  const [job, history] = await Promise.all([api(path), api(`${path}/history`)]).catch(() => []);
  byId("detail").hidden = !job;
  if (!job) return;
  byId("title").textContent = job.name || job.id;
  show(byId("error"), job.error);
  showNotes(job.record?.notes ?? []);
  showPreview(job.state === "succeeded" ? `/api/v1/${path}/preview.png` : "");
  showConvergence(history);
  showFacts({
    id: job.id,
    state: job.state,
    converged: job.converged === null ? "" : job.converged ? "yes" : "no",
    attempts: job.attempts,
    submitted: moment(job.submitted),
    finished: moment(job.finished),
    "memory estimate": megabytes(job.estimate.worker_bytes),
    input: job.record?.input,
    options: pairs(job.record?.options),
    choices: pairs(job.record?.choices),
    fingerprint: job.record?.fingerprint,
  });
}

function showNotes(notes) {
  const list = byId("notes");
  list.hidden = !notes.length;
  if (list.textContent === notes.join("")) return;
  list.replaceChildren(...notes.map((note) => element("li", note)));
  for (const item of list.children) item.classList.toggle("warning", item.textContent.startsWith("warning: "));
}

function showPreview(source) {
  const image = byId("preview");
  if (image.dataset.source === source) return;
  image.dataset.source = source;
  image.hidden = true;
  image.onload = () => (image.hidden = !image.dataset.source);
  if (source) image.src = source;
}

function showFacts(facts) {
  const known = Object.entries(facts).filter(([, value]) => value);
  // Left alone while unchanged, so that text in it can be selected and copied.
  if (byId("facts").textContent === known.flat().join("")) return;
  byId("facts").replaceChildren(...known.flatMap(([name, value]) => [element("dt", name), element("dd", value)]));
}

function showConvergence(history) {
  const metrics = Object.keys(history.at(-1) ?? {}).filter((name) => name !== "step");
  const choice = byId("metric");
  byId("convergence").hidden = history.length < 2 || !metrics.length;
  if (byId("convergence").hidden) return;
  if (choice.textContent !== metrics.join("")) {
    choice.replaceChildren(...metrics.map((name) => element("option", name)));
    choice.value = metrics.find((name) => /residual|change|gap/.test(name)) ?? metrics[0];
  }
  drawPlot(byId("plot"), history, choice.value);
}

function complain(error) {
  show(byId("notice"), error instanceof TypeError ? "The service does not answer. Trying again." : error.message);
}

async function refresh() {
  const query = `limit=${PAGE_SIZE}&offset=${view.offset}${view.state && `&state=${view.state}`}`;
  try {
    const [overview, jobs] = await Promise.all([api("overview"), api(`jobs?${query}`)]);
    if (!selectedId() && jobs.length) history.replaceState(null, "", `#${jobs[0].id}`);
    showOverview(overview);
    showJobs(jobs);
    if (selectedId()) await showDetail(selectedId());
  } catch (error) {
    complain(error);
  }
}

function change(changes) {
  Object.assign(view, changes);
  refresh();
}

for (const state of ["", ...STATES]) {
  const button = Object.assign(element("button", state || "all"), { value: state });
  button.onclick = () => change({ state, offset: 0 });
  byId("filters").append(button);
}
byId("newer").onclick = () => change({ offset: Math.max(0, view.offset - PAGE_SIZE) });
byId("older").onclick = () => change({ offset: view.offset + PAGE_SIZE });
byId("metric").onchange = window.onhashchange = refresh;

async function keepFresh() {
  if (!document.hidden) await refresh();
  setTimeout(keepFresh, 1000);
}
keepFresh();

// The form for a new job. Several scans make a batch, with a job for each.

import { post } from "./api.js";
import "./browser.js";
import { askForRefresh, byId, show } from "./dom.js";
import { choose, companions, forget, forgetAll, isDropped, withRole } from "./files.js";
import { chosenReading, chosenSettings, showOptions } from "./options.js";
import { discardUpload, submitDropped } from "./upload.js";

const dialog = byId("submission");
const complain = (error) => show(byId("refusal"), error.message);
let submitting = null;
// The batch of scans that were refused while others were taken, which they join when put right.
let unfinishedBatch = null;

export function openSubmission() {
  if (!dialog.open) dialog.showModal();
  show(byId("refusal"), "");
  fitFormToFiles();
}

function fitFormToFiles() {
  const several = withRole("path").length > 1;
  byId("name-label").textContent = several ? "Batch" : "Name";
  byId("name").placeholder = several ? "from the time" : "from the file";
  byId("submit").textContent = several ? `Submit ${withRole("path").length} jobs` : "Submit";
  showOptions(!withRole("rhs").length).catch(complain);
}

async function submitAll(signal) {
  const [scans, shared, name] = [withRole("path"), companions(), byId("name").value.trim()];
  if (!scans.length) throw new Error("Choose a scan first.");
  const isBatch = scans.length > 1 || unfinishedBatch;
  const naming = isBatch ? { batch: name || unfinishedBatch || new Date().toLocaleString("sv") } : { name };
  const request = { kind: shared.rhs ? "solve" : "reconstruct", ...chosenSettings(), ...naming };
  const [reading, refusals] = [chosenReading(), []];
  for (const scan of scans) {
    try {
      signal.throwIfAborted();
      const job = await submitOne({ ...shared, path: scan }, reading, request, signal);
      forget(scan.location);
      unfinishedBatch = naming.batch;
      location.hash = job.id;
    } catch (error) {
      if (signal.aborted) return;
      refusals.push(error.message.includes(scan.name) ? error.message : `${scan.name}: ${error.message}`);
    }
  }
  if (refusals.length) throw new Error(refusals.join("\n"));
  dialog.close();
}

function submitOne(items, reading, request, signal) {
  const input = { ...reading, ...Object.fromEntries(Object.entries(items).map(([role, item]) => [role, item.location])) };
  const files = Object.values(items).flatMap((item) => [...item.parts.values()]);
  if (files.every(isDropped)) return submitDropped(files, { ...request, input }, signal);
  if (files.some(isDropped)) throw new Error("A job's files come all from this device, or all from the data roots.");
  return post("jobs", { ...request, input });
}

byId("job-form").onsubmit = async (event) => {
  event.preventDefault();
  if (submitting) return;
  submitting = new AbortController();
  byId("submit").ariaBusy = true;
  show(byId("refusal"), "");
  await submitAll(submitting.signal).catch(complain);
  submitting = byId("submit").ariaBusy = null;
  askForRefresh();
};

// The options stay, in view, for the next scan.
dialog.onclose = () => {
  submitting?.abort();
  discardUpload();
  forgetAll();
  unfinishedBatch = null;
  byId("name").value = "";
  byId("reading").parentElement.open = Object.keys(chosenReading()).length > 0;
  byId("options").parentElement.open = true;
};

Object.assign(byId("new-job"), { onclick: openSubmission, disabled: false });
byId("close-submission").onclick = () => dialog.close();
byId("method").onchange = byId("files").onchange = fitFormToFiles;
byId("pick").onclick = () => byId("picker").click();
byId("picker").onchange = ({ target }) => {
  choose([...target.files]);
  target.value = "";
};

for (const type of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(type, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dragging", type === "dragover");
    if (type !== "drop") return;
    openSubmission();
    choose([...event.dataTransfer.files]);
  });
}

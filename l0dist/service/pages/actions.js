// What can be done with the chosen job: download, cancel, retry and delete.

import { get, jobPath, post, remove } from "./api.js";
import { askForRefresh, byId, element, setChoices, show, showList } from "./dom.js";
import { neighbourOf } from "./jobs.js";

const FORMATS = {
  ".nii.gz": "NIfTI .gz, magnitude",
  ".nii": "NIfTI, magnitude",
  ".dcm": "DICOM, magnitude",
  ".cfl": "BART",
  ".npy": "NumPy",
  ".mat": "MATLAB",
  ".zarr": "Zarr",
  ".png": "PNG preview",
  ".gif": "GIF preview",
  ".csv": "Table, CSV",
};
let chosen = null;

export function showActions(job) {
  if (job.id !== chosen?.id) {
    show(byId("problem"), "");
    showList(byId("download-warnings"), []);
  }
  if (job.id !== chosen?.id || job.state !== chosen.state) {
    byId("downloading").hidden = true;
    if (job.finished) offerFormats(job).catch(complain);
  }
  chosen = job;
  byId("cancel").hidden = job.finished !== null;
  byId("retry").hidden = job.state !== "failed" && job.state !== "cancelled";
  byId("delete").hidden = job.finished === null;
}

async function offerFormats(job) {
  const endings = await get(`${jobPath(job.id)}/downloads`);
  if (job.id !== chosen.id || !endings.length) return;
  setChoices(byId("format"), endings.map((ending) => [ending, FORMATS[ending] ?? ending]));
  byId("downloading").hidden = false;
}

async function download(job) {
  const button = byId("download");
  if (button.ariaBusy) return;
  Object.assign(button, { ariaBusy: true, textContent: "Writing…" });
  try {
    const { url, warnings } = await post(`${jobPath(job.id)}/downloads`, { format: byId("format").value });
    if (job.id === chosen.id) showList(byId("download-warnings"), warnings);
    element("a", { href: url, download: "" }).click();
  } finally {
    Object.assign(button, { ariaBusy: null, textContent: "Download" });
  }
}

async function deleteJob(job) {
  if (!confirm(`Delete “${job.name || job.id}”, with its result and its copy of the input?`)) return;
  // That job was made only for comparison, and holds the same input.
  const zeroFilled = await get(`${jobPath(job.id)}/zero-filled`);
  if (zeroFilled) {
    await post(`${jobPath(zeroFilled.id)}/cancel`);
    await remove(jobPath(zeroFilled.id));
  }
  await remove(jobPath(job.id));
  location.hash = [1, -1].map((step) => neighbourOf(job.id, step)).find((id) => id && id !== zeroFilled?.id) ?? "";
}

const complain = (error) => show(byId("problem"), error.message);

function onClick(id, action) {
  byId(id).onclick = () => {
    show(byId("problem"), "");
    action(chosen).then(askForRefresh, complain);
  };
}

onClick("download", download);
onClick("cancel", (job) => post(`${jobPath(job.id)}/cancel`));
onClick("retry", (job) => post(`${jobPath(job.id)}/retry`));
onClick("delete", deleteJob);

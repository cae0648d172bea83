// Sending dropped files, and making a job of them.

import { post, putFile, remove } from "./api.js";
import { byId } from "./dom.js";
import { bytes } from "./format.js";

// The last upload whose job was refused: it serves again once the options are put right.
let waiting = null;

export async function submitDropped(files, request, signal) {
  if (waiting?.files.length !== files.length || !files.every((file) => waiting.files.includes(file))) await send(files, signal);
  try {
    const job = await post(`${waiting.path}/job`, request);
    waiting = null;
    return job;
  } catch (error) {
    if (error.status === 404) waiting = null; // It lay for too long.
    throw error;
  }
}

export function discardUpload() {
  if (waiting) remove(waiting.path).catch(() => {}); // Otherwise the service removes it in time.
  waiting = null;
}

async function send(files, signal) {
  discardUpload();
  const { id, max_bytes } = await post("uploads");
  const [path, bar] = [`uploads/${id}`, byId("sent")];
  waiting = { path, files };
  try {
    const size = files.reduce((sum, file) => sum + file.size, 0);
    if (size > max_bytes) throw new Error(`${bytes(size)} is over the service's limit of ${bytes(max_bytes)}: put it under a data root.`);
    Object.assign(bar, { hidden: false, max: size || 1, value: 0 });
    for (const file of files) {
      const before = bar.value;
      await putFile(`${path}/files/${encodeURIComponent(file.name)}`, file, (sent) => (bar.value = before + sent), signal);
    }
  } catch (error) {
    discardUpload();
    throw error;
  } finally {
    bar.hidden = true;
  }
}

window.addEventListener("pagehide", discardUpload);

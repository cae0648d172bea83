// Requests to the service. Each failure is an Error whose message can be shown.

const SILENT = "The service does not answer.";

function refusal(status, text) {
  if (status === 401) location.reload(); // The sign-in form comes, at this same address.
  let message = `The service answered with the code ${status}.`;
  try {
    message = JSON.parse(text).detail ?? message;
  } catch {
    // A proxy's own page.
  }
  return Object.assign(new Error(message), { status });
}

async function request(path, options) {
  const response = await fetch(`/api/v1/${path}`, options).catch(() => Promise.reject(new Error(SILENT)));
  if (!response.ok) throw refusal(response.status, await response.text());
  return response;
}

function withQuery(path, query) {
  const given = Object.entries(query).filter(([, value]) => value !== "");
  return given.length ? `${path}?${new URLSearchParams(given)}` : path;
}

export const jobPath = (id) => `jobs/${encodeURIComponent(id)}`;
export const get = async (path, query = {}) => (await request(withQuery(path, query))).json();
export const getFloats = async (path, query) => new Float32Array(await (await request(withQuery(path, query))).arrayBuffer());
export const remove = (path) => request(path, { method: "DELETE", keepalive: true });

export async function post(path, body) {
  const headers = { "Content-Type": "application/json" };
  return (await request(path, { method: "POST", headers, body: JSON.stringify(body) })).json();
}

// Not with fetch, which tells nothing of an upload's progress.
export function putFile(path, file, onProgress, signal) {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const sending = new XMLHttpRequest();
    sending.open("PUT", `/api/v1/${path}`);
    sending.upload.onprogress = (event) => onProgress(event.loaded);
    sending.onload = () => (sending.status < 300 ? resolve() : reject(refusal(sending.status, sending.responseText)));
    sending.onerror = () => reject(new Error("It could not be sent. If it is a folder, put it under a data root."));
    sending.onabort = () => reject(signal.reason);
    signal.addEventListener("abort", () => sending.abort());
    sending.send(file);
  });
}

// Choosing files under the service's data roots.

import { get } from "./api.js";
import { byId, element, show } from "./dom.js";
import { choose, dataOf, forget, isChosen } from "./files.js";
import { bytes } from "./format.js";

let listing = { path: "", parent: null };
let requests = 0;

async function list(path, search = "") {
  const request = ++requests;
  try {
    const found = await get("files", { path, search });
    if (request !== requests) return;
    const hadFocus = byId("entries").contains(document.activeElement);
    if (path !== listing.path) byId("file-search").value = "";
    listing = found;
    showListing();
    if (hadFocus) (byId("entries").querySelector("button, input") ?? byId("up")).focus();
  } catch (error) {
    show(byId("browser-note"), error.message);
  }
}

function showListing() {
  const { path, parent, entries, truncated } = listing;
  const names = new Set(entries.map(({ name }) => name));
  const isHeader = ({ name }) => dataOf(name) !== name && names.has(dataOf(name));
  byId("entries").replaceChildren(...entries.filter((entry) => !isHeader(entry)).map((entry) => element("li", {}, rowOf(entry))));
  byId("folder").textContent = path || "Data roots";
  byId("up").disabled = parent === null;
  byId("file-search").hidden = !path;
  show(byId("browser-note"), truncated ? "There are more: filter by name." : entries.length ? "" : "Nothing is here.");
}

function rowOf(entry) {
  const name = element("span", { className: "name", title: entry.name }, entry.is_folder ? `${entry.name}/` : entry.name);
  if (entry.is_folder) return element("button", { type: "button", className: "plain", onclick: () => list(entry.path) }, name);
  const box = element("input", { type: "checkbox", value: entry.path, checked: isChosen(entry) });
  box.onchange = () => (box.checked ? choose([entry]) : forget(entry.path));
  return element("label", {}, box, name, element("span", { className: "quiet" }, entry.size === null ? "" : bytes(entry.size)));
}

byId("browse").onclick = ({ target }) => {
  byId("browser").hidden = !byId("browser").hidden;
  target.ariaExpanded = !byId("browser").hidden;
  if (!byId("browser").hidden) list(listing.path, byId("file-search").value);
};
byId("up").onclick = () => list(listing.parent);
byId("file-search").oninput = ({ target }) => list(listing.path, target.value);
byId("file-search").onkeydown = (event) => event.key !== "Enter"; // It would submit the job.
byId("files").addEventListener("change", () => {
  for (const box of byId("entries").querySelectorAll("input")) box.checked = isChosen({ path: box.value });
});

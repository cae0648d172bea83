// The files of a new job, and what each is for. A file is a dropped File, or an entry of a data root.

import { byId, element } from "./dom.js";
import { bytes } from "./format.js";

const ROLES = {
  path: "scan",
  mask: "mask",
  maps: "coil maps",
  trajectory: "trajectory",
  calibration: "calibration",
  reference: "reference",
  rhs: "right-hand side",
};
// The ending of a header, and that of the data which it describes.
const PAIRS = { ".hdr": ".cfl", ".list": ".data" };
const USUAL_NAMES = { mask: /^(mask|pattern)\b/i, maps: /^(maps|sens)\b/i, trajectory: /^traj(ectory)?\b/i, reference: /^truth\b/i };

// By the name or path of its data: {name, role, parts}, where a pair of files has two parts.
const items = new Map();

export const isDropped = (file) => file instanceof File;
export const locationOf = (file) => (isDropped(file) ? file.name : file.path);
export const dataOf = (name) => name.replace(/\.(hdr|list)$/, (ending) => PAIRS[ending]);
export const isChosen = (file) => items.has(dataOf(locationOf(file)));
export const withRole = (role) => [...items.values()].filter((item) => item.role === role);

export function choose(files) {
  for (const file of files) {
    const [location, name] = [dataOf(locationOf(file)), dataOf(file.name)];
    const role = Object.keys(USUAL_NAMES).find((one) => USUAL_NAMES[one].test(name)) ?? "path";
    if (!items.has(location)) items.set(location, { location, name, role, parts: new Map() });
    items.get(location).parts.set(file.name, file);
  }
  showFiles();
}

export function forget(location) {
  items.delete(dataOf(location));
  showFiles();
}

export const forgetAll = () => [...items.keys()].forEach(forget);

// What goes with every scan, by its role.
export function companions() {
  const roles = Object.keys(ROLES).filter((role) => role !== "path" && withRole(role).length);
  const twice = roles.find((role) => withRole(role).length > 1);
  if (twice) throw new Error(`Only one file can be the ${ROLES[twice]}.`);
  return Object.fromEntries(roles.map((role) => [role, withRole(role)[0]]));
}

function showFiles() {
  byId("files").replaceChildren(...[...items.values()].map(rowOf));
  byId("files").dispatchEvent(new Event("change"));
}

function rowOf(item) {
  const parts = [...item.parts.values()];
  const size = parts.reduce((sum, file) => sum + file.size, 0);
  const role = element("select", { ariaLabel: `What ${item.name} is` }, ...Object.entries(ROLES).map(([value, label]) => new Option(label, value)));
  Object.assign(role, { value: item.role, onchange: () => (item.role = role.value) });
  return element(
    "li",
    {},
    element("span", { className: "name", title: item.location }, parts.map((file) => file.name).sort().join(" + ")),
    element("span", { className: "quiet" }, size ? bytes(size) : ""),
    role,
    element("button", { type: "button", ariaLabel: `Remove ${item.name}`, onclick: () => forget(item.location) }, "×"),
  );
}

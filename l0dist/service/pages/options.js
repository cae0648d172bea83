// The method of a new job, its options, and how its file is to be read.

import { get } from "./api.js";
import { byId, element, setChoices } from "./dom.js";
import { number } from "./format.js";

const fieldsIn = (id) => [...byId(id).querySelectorAll("[name]")].filter((field) => field.value.trim());
let shown = null;

export async function showOptions(scan) {
  if (scan !== shown?.scan) {
    const methods = await get("methods");
    byId("method").selectedIndex = -1;
    setChoices(byId("method"), methods.map((name) => [name, name]), scan ? "frame" : "pdasc");
  }
  const method = byId("method").value;
  if (scan === shown?.scan && method === shown.method) return;
  const defaults = await get(`methods/${method}`, { scan });
  if (method !== byId("method").value) return;
  shown = { scan, method };
  const typed = new Map(fieldsIn("options").map(({ name, value }) => [name, value]));
  byId("options").replaceChildren(
    ...Object.entries(defaults).map(([name, usual]) => {
      const placeholder = usual === null ? "automatic" : number(usual);
      return element("label", {}, name, element("input", { name, placeholder, value: typed.get(name) ?? "", autocapitalize: "off" }));
    }),
  );
}

// As `--set` reads a value.
function parse(name, text) {
  const word = text.toLowerCase();
  if (word === "none") return name === "joint" ? word : null;
  if (["true", "false", "null"].includes(word)) return JSON.parse(word);
  return Number.isFinite(Number(text)) ? Number(text) : text;
}

// The fields of a request. An option with several values is an axis of a sweep.
export function chosenSettings() {
  const [options, grid] = [{}, {}];
  for (const { name, value } of fieldsIn("options")) {
    const values = value.split(",").map((text) => text.trim()).filter(Boolean).map((text) => parse(name, text));
    if (values.length > 1) grid[name] = values;
    else options[name] = values[0];
  }
  const sweep = Object.keys(grid).length ? { kind: "sweep", grid } : {};
  return { method: byId("method").value, options, priority: Number(byId("priority").value), ...sweep };
}

export const chosenReading = () => Object.fromEntries(fieldsIn("reading").map(({ name, value }) => [name, value.trim()]));

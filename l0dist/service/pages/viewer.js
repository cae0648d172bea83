// The viewer: images side by side, with one position, window and zoom for them all.

import { byId, element, fill, isPressed, setChoices, setPressed, show } from "./dom.js";
import { listenForGestures } from "./gestures.js";
import { Greyscale } from "./greyscale.js";
import { Pane } from "./pane.js";
import { openImage, readSlice } from "./slices.js";

const MOST_ZOOM = 32;
const grey = new Greyscale(paint);
const panes = [];
// Each is {label, job, image}, or {label, message} while there is no image.
let sources = [];
let opened = new Map();
let part = "magnitude";
let position = new Map();
let placement = { zoom: 1, x: 0, y: 0 };
// What is on the screen: each pane's slice, and the axes that can be paged through, with their sizes.
let shown = { contents: [], paged: new Map(), series: null };
let [changes, loading, nextImage] = [0, false, null];

export function showImages(wanted) {
  byId("viewer").hidden = false;
  if (JSON.stringify(wanted) === JSON.stringify(sources)) return;
  sources = structuredClone(wanted);
  load();
}

export function closeViewer() {
  byId("viewer").hidden = true;
  [sources, opened, position, part] = [[], new Map(), new Map(), "magnitude"];
  shown = { contents: [], paged: new Map(), series: null };
  changes++;
  play(false);
  paint();
  zoomTo(1);
}

// One load at a time, and then one for the latest wish: a dragged slider queues no requests.
async function load() {
  changes++;
  if (loading) return;
  loading = true;
  byId("panes").ariaBusy = true;
  const began = performance.now();
  for (let seen; seen !== changes; ) {
    seen = changes;
    const wanted = sources;
    const found = await read(wanted);
    if (wanted === sources && wanted.length) present(found);
  }
  loading = false;
  byId("panes").ariaBusy = false;
  clearTimeout(nextImage);
  const pause = 1000 / byId("speed").value - (performance.now() - began);
  if (isPressed(byId("play"))) nextImage = setTimeout(() => step(frameAxis(), 1, true), pause);
}

async function read(wanted) {
  const images = await Promise.all(wanted.map((source) => (source.job ? imageOf(source) : null)));
  if (wanted !== sources) return null;
  const usable = images.filter((image) => image?.axes);
  const planes = usable[0]?.planes ?? [];
  setChoices(byId("plane"), planes.map((plane) => [JSON.stringify(plane), plane.join(" × ")]));
  const planeOf = (image) => image.planes.find((plane) => JSON.stringify(plane) === byId("plane").value) ?? image.planes[0];
  const paged = new Map(usable.flatMap((image) => [...image.sizes].filter(([axis, size]) => size > 1 && !planeOf(image).includes(axis))));
  for (const [axis, size] of paged) if (!position.has(axis)) position.set(axis, Math.floor(size / 2));
  const [at, partRead] = [new Map(position), part];

  async function contentOf({ label, message }, index) {
    const image = images[index];
    if (!image?.axes) return { label, message: message || image?.message };
    try {
      const slice = await readSlice(image, planeOf(image), at, partRead);
      const flat = partRead === "phase" && slice.values.every((value) => value === 0);
      return flat ? { label, message: "It has no phase here." } : { label, slice };
    } catch (error) {
      return { label, message: error.message };
    }
  }
  return { contents: await Promise.all(wanted.map(contentOf)), paged, at, part: partRead, series: usable[0]?.series };
}

// An image, or the error that kept it from opening.
async function imageOf(source) {
  const [key, known] = [`${source.job} ${source.image}`, opened];
  try {
    if (!known.has(key)) known.set(key, await openImage(source));
    return known.get(key);
  } catch (error) {
    return error;
  }
}

function present(found) {
  const { contents, paged, at } = found;
  const first = contents.find((content) => content.slice)?.slice;
  if (found.part !== shown.part) grey.settled = false;
  shown = found;
  if (first && !grey.settled) grey.fit(first, found.part);
  paint();
  fill(byId("axes"), [...paged], ([axis, size]) => {
    const slider = element("input", { type: "range", name: axis, max: size - 1, ariaLabel: axis });
    slider.oninput = () => goTo(axis, slider.valueAsNumber);
    return element("label", {}, axis, slider, element("output", { ariaLive: "off" }));
  });
  for (const slider of byId("axes").querySelectorAll("input")) {
    slider.value = position.get(slider.name);
    slider.nextElementSibling.value = `${at.get(slider.name)} / ${slider.max}`;
  }
  for (const button of byId("parts").children) setPressed(button, button.value === found.part);
  byId("plane").hidden = byId("plane").length < 2;
  byId("playing").hidden = !paged.size;
}

function paint() {
  while (panes.length < shown.contents.length) panes.push(new Pane());
  while (panes.length > shown.contents.length) panes.pop().element.remove();
  panes.forEach((pane, index) => {
    if (!pane.element.isConnected) byId("panes").append(pane.element);
    pane.paint(shown.contents[index], grey);
    pane.place(placement);
  });
}

// With one axis to page through, it serves as both.
const frameAxis = () => (shown.paged.has(shown.series) ? shown.series : [...shown.paged.keys()][0]);
const sliceAxis = () => [...shown.paged.keys()].findLast((axis) => axis !== shown.series) ?? frameAxis();

function goTo(axis, index) {
  position.set(axis, index);
  load();
}

function step(axis, by, around = false) {
  if (!axis) return;
  const [size, index] = [shown.paged.get(axis), position.get(axis) + by];
  goTo(axis, around ? (index + size) % size : Math.max(0, Math.min(size - 1, index)));
}

function play(playing) {
  clearTimeout(nextImage);
  setPressed(byId("play"), playing && shown.paged.size > 0);
  show(byId("play"), isPressed(byId("play")) ? "Pause" : "Play");
  if (playing) step(frameAxis(), 1, true);
}

function showPart(name) {
  part = name;
  load();
}

function zoomTo(wanted, across = 0, down = 0) {
  const zoom = Math.max(1, Math.min(MOST_ZOOM, wanted));
  const reach = (1 - 1 / zoom) / 2;
  const within = (offset) => Math.max(-reach, Math.min(reach, offset));
  placement = { zoom, x: within(placement.x + across), y: within(placement.y + down) };
  byId("zoom").textContent = `${Number(zoom.toFixed(1))}×`;
  byId("panes").classList.toggle("zoomed", zoom > 1);
  for (const pane of panes) pane.place(placement);
}

function autoWindow() {
  grey.settled = false;
  load();
}

const zoomBy = (factor) => zoomTo(placement.zoom * factor);

listenForGestures({
  stepSlice: (by) => step(sliceAxis(), by),
  stepFrame: (by) => step(frameAxis(), by, true),
  canPage: () => shown.paged.size > 0,
  togglePhase: () => showPart(part === "phase" ? "magnitude" : "phase"),
  brighten: (stops) => grey.brighten(stops),
  zoomBy,
  move: (across, down) => zoomTo(placement.zoom, across / placement.zoom, down / placement.zoom),
  drag(across, down, pointer) {
    const { width, height } = panes[0].bounds;
    if (placement.zoom > 1) zoomTo(placement.zoom, -across / width, -down / height);
    else if (pointer === "mouse") grey.drag(across / width, down / height);
  },
});
byId("parts").onclick = ({ target }) => target.value && showPart(target.value);
byId("play").onclick = ({ target }) => play(!isPressed(target));
byId("plane").onchange = load;
byId("auto-window").onclick = autoWindow;
byId("zoom-in").onclick = () => zoomBy(Math.SQRT2);
byId("zoom-out").onclick = () => zoomBy(Math.SQRT1_2);
byId("zoom").onclick = () => zoomTo(1);

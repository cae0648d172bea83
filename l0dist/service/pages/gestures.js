// The keys, the wheel and dragging on the viewer's images.

import { byId } from "./dom.js";

const BUTTONS = { " ": "play", "+": "zoom-in", "=": "zoom-in", "-": "zoom-out", 0: "zoom", a: "auto-window", z: "zero-filled" };
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const PIXELS_A_SLICE = 40;

export function listenForGestures(viewer) {
  const images = byId("panes");
  const keys = { p: viewer.togglePhase, "[": () => viewer.brighten(-0.25), "]": () => viewer.brighten(0.25) };

  images.onkeydown = (event) => {
    const { key } = event;
    // Some keyboards need AltGr, which counts as Ctrl and Alt, for a bracket.
    if (event.metaKey || event.ctrlKey !== event.altKey) return;
    if (ARROWS[key]) {
      const [across, down] = ARROWS[key];
      if (event.shiftKey) viewer.move(across / 8, down / 8);
      else if (across) viewer.stepFrame(across);
      else viewer.stepSlice(-down);
    } else if (BUTTONS[key]) {
      if (byId(BUTTONS[key]).checkVisibility()) byId(BUTTONS[key]).click();
    } else if (keys[key]) keys[key]();
    else return;
    event.preventDefault();
  };

  // Until the images have the focus, the wheel scrolls the page past them.
  let turned = 0;
  images.onwheel = (event) => {
    if (event.ctrlKey) viewer.zoomBy(2 ** (-event.deltaY / 200));
    else if (document.activeElement !== images || !viewer.canPage()) return;
    else if (Math.abs((turned += event.deltaY)) >= PIXELS_A_SLICE) {
      viewer.stepSlice(-Math.sign(turned));
      turned = 0;
    }
    event.preventDefault();
  };

  let last = null;
  images.onpointerdown = (event) => {
    if (event.button !== 0 || !event.isPrimary) return;
    images.setPointerCapture(event.pointerId);
    last = event;
  };
  images.onpointermove = (event) => {
    if (event.pointerId !== last?.pointerId) return;
    viewer.drag(event.clientX - last.clientX, event.clientY - last.clientY, event.pointerType);
    last = event;
  };
  images.onlostpointercapture = () => (last = null);
}

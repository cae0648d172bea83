// The viewer's window: which values are black and white. All panes and slices share it.

import { byId } from "./dom.js";
import { number } from "./format.js";

const MOST_SAMPLES = 2 ** 18;

export class Greyscale {
  black = 0;
  white = 1;
  // Whether a slice has set the window. An empty one cannot.
  settled = false;
  #automatic = 1;
  #onChange;

  constructor(onChange) {
    this.#onChange = onChange;
    byId("black").onchange = byId("white").onchange = () => this.set(byId("black").valueAsNumber, byId("white").valueAsNumber);
    byId("brightness").oninput = ({ target }) => this.brighten(Math.log2(this.#width / this.#automatic) + target.valueAsNumber);
  }

  get #width() {
    return this.white - this.black;
  }

  // As in a preview, a few bright pixels must not darken the rest. A vector's few spikes are all of it.
  fit({ values, plane }, part) {
    const step = plane.length === 1 ? 1 : Math.ceil(values.length / MOST_SAMPLES);
    const sizes = values.filter((value, index) => index % step === 0 && Number.isFinite(value)).map(Math.abs).sort();
    const bright = (plane.length === 2 && sizes[Math.floor(0.999 * (sizes.length - 1))]) || sizes.at(-1);
    this.settled = part === "phase" || bright > 0;
    this.white = part === "phase" ? Math.PI : bright || 1;
    this.black = part === "magnitude" ? 0 : -this.white;
    this.#automatic = this.#width;
    this.#showNumbers();
  }

  set(black, white) {
    if (black < white) Object.assign(this, { black, white, settled: true });
    this.#showNumbers();
    this.#onChange();
  }

  // Each stop halves the window, about zero if it holds zero and otherwise from black.
  brighten(stops) {
    const fixed = this.black < 0 && this.white > 0 ? 0 : this.black;
    this.set(...[this.black, this.white].map((value) => fixed + (value - fixed) * 2 ** -stops));
  }

  // As in a radiologist's viewer: across for the window's width, and down for its level.
  drag(across, down) {
    const [level, half] = [this.black + this.#width * (0.5 + down), (this.#width / 2) * 4 ** across];
    this.set(level - half, level + half);
  }

  #showNumbers() {
    byId("black").value = number(this.black, 3);
    byId("white").value = number(this.white, 3);
    byId("brightness").value = -Math.log2(this.#width / this.#automatic);
  }
}

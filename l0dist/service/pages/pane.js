// One image of the viewer: a slice in grey, or a vector as stems.

import { fromTemplate, show } from "./dom.js";
import { number } from "./format.js";

const STEMS = { width: 1200, height: 500 };

export class Pane {
  element = fromTemplate("pane");
  #canvas = this.element.querySelector("canvas");
  #slice = null;

  constructor() {
    this.#canvas.onpointermove = (event) => this.#showValue(event);
    this.#canvas.onpointerleave = () => this.#showValue(null);
  }

  // Without a slice, the message stands in its place.
  paint({ label, slice, message }, grey) {
    this.#slice = slice;
    this.element.querySelector(".label").textContent = this.#canvas.ariaLabel = label;
    show(this.element.querySelector(".message"), message);
    this.#canvas.hidden = !slice;
    this.#showValue(null);
    if (!slice) return;
    this.#canvas.classList.toggle("stems", slice.plane.length === 1);
    if (slice.plane.length === 1) this.#paintStems(slice.values, grey);
    else this.#paintGrey(slice, grey);
  }

  // `x` and `y` are the centre's offset, as a share of the image's width and height.
  place({ zoom, x, y }) {
    this.#canvas.style.transform = `scale(${zoom}) translate(${-100 * x}%, ${-100 * y}%)`;
  }

  get bounds() {
    return this.#canvas.getBoundingClientRect();
  }

  #paintGrey({ values, rows, columns, aspect }, { black, white }) {
    const picture = new ImageData(columns, rows);
    const { data } = picture;
    const gain = 255 / (white - black);
    for (let index = 0; index < values.length; index++) {
      data[4 * index] = data[4 * index + 1] = data[4 * index + 2] = (values[index] - black) * gain;
      data[4 * index + 3] = 255;
    }
    Object.assign(this.#canvas, { width: columns, height: rows }).getContext("2d").putImageData(picture, 0, 0);
    this.#canvas.style.setProperty("--aspect", aspect);
  }

  #paintStems(values, { black, white }) {
    const context = Object.assign(this.#canvas, STEMS).getContext("2d");
    const heightOf = (value) => STEMS.height * (0.95 - (0.9 * (value - black)) / (white - black));
    const count = Math.min(values.length, STEMS.width);
    context.fillStyle = "#8fbfff";
    context.fillRect(0, heightOf(0), STEMS.width, 1);
    for (let stem = 0; stem < count; stem++) {
      // Entries that share a stem give it their extremes, so that no spike is lost.
      const shared = values.subarray(...[stem, stem + 1].map((edge) => Math.floor((edge * values.length) / count)));
      const [top, bottom] = [Math.max, Math.min].map((extreme) => heightOf(shared.reduce((a, b) => extreme(a, b), 0)));
      context.fillRect(((stem + 0.5) * STEMS.width) / count - 1.5, top, 3, bottom - top);
    }
  }

  #showValue(pointer) {
    const readout = this.element.querySelector(".value");
    if (!pointer || !this.#slice) return show(readout, "");
    const { values, plane, rows, columns } = this.#slice;
    const { left, top, width, height } = this.bounds;
    const indexOf = (share, size) => Math.max(0, Math.min(size - 1, Math.floor(share * size)));
    const [row, column] = [indexOf((pointer.clientY - top) / height, rows), indexOf((pointer.clientX - left) / width, columns)];
    const place = [row, column].slice(-plane.length).map((index, axis) => `${plane[axis]} ${index}`);
    show(readout, `${place.join(", ")}: ${number(values[row * columns + column])}`);
  }
}

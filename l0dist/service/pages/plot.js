// A line plot in an SVG. An axis whose values span decades is logarithmic.

import { number } from "./format.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [70, 372, 12, 162];
const COLOURS = ["var(--blue)", "#e07b00", "#b455c9", "#14a3a3", "#d9467a", "#8a8f2b"];
const MOST_TICKS = 6;

export const colourOf = (line) => COLOURS[line % COLOURS.length];

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// Where each value lies between two coordinates, and the values to label.
function axis(values, start, end, { linear = false, ticksAtValues = false } = {}) {
  const distinct = [...new Set(values)];
  if (distinct.some((value) => typeof value !== "number")) {
    const place = (value) => start + ((end - start) * (distinct.indexOf(value) + 0.5)) / distinct.length;
    return { place, ticks: distinct.filter((_, index) => index % Math.ceil(distinct.length / MOST_TICKS) === 0) };
  }
  const [low, high] = [Math.min(...distinct), Math.max(...distinct)];
  const [forth, back] = !linear && low > 0 && high / low > 8 ? [Math.log, Math.exp] : [Number, Number];
  const span = forth(high) - forth(low);
  const place = (value) => start + (end - start) * (span ? (forth(value) - forth(low)) / span : 0.5);
  const even = [0, 1, 2, 3].map((third) => back(forth(low) + (span * third) / 3));
  return { place, ticks: !span || (ticksAtValues && distinct.length <= MOST_TICKS) ? distinct : even };
}

// `lines` are lists of {x, y}. A point with a `title` gets a dot, with its `onclick` and `ringed`.
export function drawPlot(svg, lines, xName) {
  const drawn = lines.map((line) => line.filter((point) => Number.isFinite(point.y)));
  const points = drawn.flat();
  if (!points.length) return svg.replaceChildren();
  const dotted = points.some((point) => point.title);
  const x = axis(points.map((point) => point.x), LEFT + 8, RIGHT, { linear: !dotted, ticksAtValues: dotted });
  const y = axis(points.map((point) => point.y), BOTTOM, TOP);
  const text = (at, height, anchor, words) => shape("text", { x: at, y: height, "text-anchor": anchor }, words);

  function dot({ title, onclick, ringed, ...point }) {
    const centre = { cx: x.place(point.x), cy: y.place(point.y) };
    const mark = Object.assign(shape("circle", { ...centre, r: 4 }, shape("title", {}, title)), { onclick });
    return ringed ? [mark, shape("circle", { ...centre, r: 8, class: "ring" })] : [mark];
  }

  svg.replaceChildren(
    ...y.ticks.flatMap((tick) => [
      shape("line", { x1: LEFT, x2: RIGHT, y1: y.place(tick), y2: y.place(tick) }),
      text(LEFT - 6, y.place(tick) + 4, "end", number(tick, dotted ? 4 : 3)),
    ]),
    ...x.ticks.map((tick) => text(x.place(tick), BOTTOM + 20, "middle", number(dotted ? tick : Math.round(tick), 3))),
    text((LEFT + RIGHT) / 2, BOTTOM + 35, "middle", xName),
    ...drawn.map((line, index) => {
      const corners = line.map((point) => [x.place(point.x), y.place(point.y)]).sort(([a], [b]) => a - b);
      const group = shape("g", {}, shape("polyline", { points: corners.join(" ") }), ...(dotted ? line.flatMap(dot) : []));
      group.style.setProperty("--colour", colourOf(index));
      return group;
    }),
  );
}

// Fetching an image's slices one at a time, and keeping the latest so that a series plays smoothly.

import { get, getFloats, jobPath } from "./api.js";

const KEPT_BYTES = 128 * 2 ** 20;
const kept = new Map();
let keptBytes = 0;

export async function openImage({ job, image }) {
  const path = `${jobPath(job)}/images/${encodeURIComponent(image)}`;
  const layout = await get(path);
  return { ...layout, path, sizes: new Map(layout.axes.map((axis, index) => [axis, layout.shape[index]])) };
}

// `plane` names one or two axes, in the image's own order. `position` maps the others to indices.
export async function readSlice(image, plane, position, part) {
  const at = image.axes.map((axis) => (plane.includes(axis) ? ":" : (position.get(axis) ?? 0))).join();
  const key = `${image.path} ${at} ${part}`;
  const values = kept.get(key) ?? (await getFloats(`${image.path}/slice`, { at, part }));
  keep(key, values);
  const [columns, rows = 1] = plane.map((axis) => image.sizes.get(axis)).reverse();
  const [width, height] = plane.map((axis) => image.voxel_size[axis]).reverse();
  return { values, plane, rows, columns, aspect: (columns / rows) * (width / height || 1) };
}

function keep(key, values) {
  if (!kept.delete(key)) keptBytes += values.byteLength;
  kept.set(key, values);
  for (const [oldest, { byteLength }] of kept) {
    if (keptBytes <= KEPT_BYTES) break;
    kept.delete(oldest);
    keptBytes -= byteLength;
  }
}

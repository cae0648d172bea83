// Numbers, times and settings as people read them.

export function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log10(count || 1) / 3));
  return `${Number((count / 1000 ** power).toPrecision(3))} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

export function number(value, digits = 4) {
  if (typeof value === "string") return value;
  if (typeof value !== "number") return JSON.stringify(value) ?? "";
  if (Number.isInteger(value) && Math.abs(value) < 1e9) return String(value);
  const rounded = Number(value.toPrecision(digits));
  return Math.abs(value) < 1e-4 || Math.abs(value) >= 1e6 ? rounded.toExponential() : String(rounded);
}

export const duration = (seconds) => (seconds < 120 ? `${seconds.toFixed(1)} s` : `${Math.round(seconds / 60)} min`);
export const moment = (seconds) => seconds && new Date(1000 * seconds).toLocaleString();
export const counted = (count, noun) => `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;
export const pairs = (object, digits = 15) => Object.entries(object ?? {}).map(([name, value]) => `${name}=${number(value, digits)}`).join(", ");
export const methodOf = (job) => (job.kind === "reconstruct" ? job.method : `${job.kind} ${job.method}`.trim());
export const stageOf = ({ stage, done, total }) => (total ? `${stage} ${done} of ${total}` : stage);

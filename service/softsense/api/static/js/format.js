// Numbers, times and durations as an operator reads them. Times are milliseconds since the epoch.

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;
export const Z95 = 1.96;
export const NONE = "–";

const magnitude = (number) => Math.floor(Math.log10(Math.abs(number)));
export const clamp = (number, low, high) => Math.min(Math.max(number, low), high);

/** With no more than so many significant digits. */
export function figure(value, digits = 5) {
  if (value == null) return NONE;
  const rounded = Number(value.toPrecision(digits));
  const isPlain = rounded === 0 || (Math.abs(rounded) >= 1e-5 && Math.abs(rounded) < 1e9);
  return isPlain ? String(rounded) : rounded.toExponential();
}

/** As a person typed it; but a machine's long tail of digits is cut. */
export const reported = (value) => figure(value, Number(value.toPrecision(9)) === value ? 9 : 5);

/** Down to the second digit of `doubt`, since further ones mean nothing. */
export function rounded(value, doubt) {
  if (value == null || !doubt) return figure(value);
  const size = magnitude(Math.max(Math.abs(value), doubt));
  const last = Math.max(magnitude(doubt) - 1, size - 6);
  if (size >= 9 || size < -5) return value.toExponential(size - last);
  return value.toFixed(Math.max(-last, 0)).replace(/^-(?=[0.]*$)/, "");
}

export const valueOf = ({ value, std }) => rounded(value, Z95 * std);

export const bandOf = ({ value, std }) =>
  value == null || std == null ? "" : `± ${rounded(Z95 * std, Z95 * std)}`;

export const words = (...parts) => parts.filter(Boolean).join(" ");

export const withBand = (estimate, unit) => words(valueOf(estimate), bandOf(estimate), unit);

export const counted = (count, noun) =>
  `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

const two = (number) => String(number).padStart(2, "0");

export function dateOf(time) {
  const at = new Date(time);
  return `${at.getFullYear()}-${two(at.getMonth() + 1)}-${two(at.getDate())}`;
}

export function clockOf(time) {
  const at = new Date(time);
  return [at.getHours(), at.getMinutes(), at.getSeconds()].map(two).join(":");
}

export const momentOf = (time) => `${dateOf(time)} ${clockOf(time)}`;

/** With no date if it is today. */
export const briefly = (time, now) => (dateOf(time) === dateOf(now) ? clockOf : momentOf)(time);

export const iso = (time) => new Date(time).toISOString();

export function duration(length) {
  const whole = (unit) => Math.floor(length / unit);
  const pair = (large, largeName, small, smallName) => {
    const rest = Math.floor((length % large) / small);
    return words(`${whole(large)} ${largeName}`, rest && `${rest} ${smallName}`);
  };
  if (length < 2 * MINUTE) return `${Math.max(whole(SECOND), 0)} s`;
  if (length < HOUR) return `${whole(MINUTE)} min`;
  if (length < DAY) return pair(HOUR, "h", MINUTE, "min");
  return length < 10 * DAY ? pair(DAY, "d", HOUR, "h") : `${whole(DAY)} d`;
}

// The stretch of time that the trends show: up to the present, or fixed.

import { DAY, HOUR, MINUTE, SECOND, clamp } from "../format.js";
import { now } from "../service/viewer.js";

export const SPANS = new Map([
  ["2 min", 2 * MINUTE],
  ["10 min", 10 * MINUTE],
  ["1 h", HOUR],
  ["8 h", 8 * HOUR],
  ["1 d", DAY],
  ["7 d", 7 * DAY],
  ["30 d", 30 * DAY],
]);
const LONGEST = 3660 * DAY;

/** Enough to show a hundred samples, and the last few lab results. */
export function firstSpan(sensor, results) {
  const ages = results.map((result) => sensor.latest - Date.parse(result.sampled_at));
  const needed = Math.max(100 * sensor.step, ...ages.filter((age) => age < 7 * DAY));
  return [...SPANS.values()].find((span) => span >= needed) ?? needed;
}

export class Period {
  end = null; // null while it follows the sensor
  version = 0;

  constructor(sensor, span, onChange) {
    Object.assign(this, { sensor, span, onChange });
  }

  get isLive() {
    return this.end === null;
  }

  /** The clock, so that a pause shows as a growing gap; but never so far on that nothing shows. */
  get present() {
    const latest = this.sensor.latest ?? now();
    return now() - latest < 0.75 * this.span ? Math.max(now(), latest) : latest;
  }

  get to() {
    return this.end ?? this.present;
  }

  get from() {
    return this.to - this.span;
  }

  set(span, end) {
    this.span = clamp(span, Math.max(5 * this.sensor.step, SECOND), LONGEST);
    this.end = end === null || end >= this.present ? null : Math.max(end, 0);
    this.version += 1;
    this.onChange();
  }

  zoom(factor) {
    this.set(this.span * factor, this.isLive ? null : this.end + (this.span * (factor - 1)) / 2);
  }

  pan(share) {
    this.set(this.span, this.to + this.span * share);
  }
}

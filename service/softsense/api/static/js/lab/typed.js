// Reading what an operator types.

import { HOUR, momentOf } from "../format.js";

/** A point or a comma is the decimal mark. Null if it is no number; thousands marks are refused. */
export function numberIn(text) {
  const plain = text.trim().replace("−", "-").replace(",", ".");
  const isNumber = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(plain);
  return isNumber && Number.isFinite(Number(plain)) ? Number(plain) : null;
}

/** "14:05", "14.05.30" or "1405" as "14:05:00" and so on; or null. */
export function clockIn(text) {
  const match = /^([01]?\d|2[0-3])[:.,]?([0-5]\d)(?:[:.,]?([0-5]\d))?$/.exec(text.trim());
  return match && `${match[1].padStart(2, "0")}:${match[2]}:${match[3] ?? "00"}`;
}

/** The times at which the local clock showed this: none or two, around a change of the clocks. */
export function timesAt(date, clock) {
  const first = new Date(`${date}T${clock}`).getTime();
  const candidates = [first, first + HOUR / 2, first + HOUR];
  return candidates.filter((time) => momentOf(time) === `${date} ${clock}`);
}

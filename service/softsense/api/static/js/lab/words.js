// What became of a lab result, in words.

import { briefly, counted, reported, rounded, withBand, words } from "../format.js";
import { now } from "../service/viewer.js";

export const STATUS_WORDS = {
  applied: "Used",
  pending: "Waiting",
  set_aside: "Set aside",
  too_old: "Too old",
  unused: "Not used",
  withdrawn: "Withdrawn",
};

export const NO_EFFECT = {
  pending: "The sensor has not reached that time yet. The result will count when it does.",
  set_aside:
    "It is too far from what was expected, so it was set aside. If it is right, choose Use anyway.",
  too_old: "The sensor does not reach back to that time, so the result is only kept on record.",
  unused:
    "The result is only kept on record: the unit was down then, or the sensor no longer takes it.",
};

export const unitOf = (sensor, measurement) => sensor.signals.get(measurement)?.unit;

export const amountOf = (sensor, { measurement, value }) =>
  words(reported(value), unitOf(sensor, measurement));

export const described = (sensor, result) =>
  `${amountOf(sensor, result)}, sampled ${briefly(Date.parse(result.sampled_at), now())}`;

export function rangeOf(sensor, { measurement, low, high }) {
  const [from, to] = [low, high].map((edge) => rounded(edge, (high - low) / 2));
  return words(from, "to", to, unitOf(sensor, measurement));
}

/** How the present estimate moved: that of the main signal, if the lab measures it. */
export function movementOf(sensor, before, receipt) {
  const twins = sensor.twins.get(receipt.measurement) ?? [];
  const { name, unit } =
    twins.find((twin) => twin.name === sensor.about.main.signal) ?? twins[0] ?? {};
  const [from, to] = [before, receipt.estimate].map((estimate) => estimate?.signals[name]);
  if (!receipt.replayed_samples || !from || !to) return "The estimate did not move.";
  const replayed = `${counted(receipt.replayed_samples, "sample")} revised.`;
  return `${name} moved from ${withBand(from)} to ${withBand(to, unit)}. ${replayed}`;
}

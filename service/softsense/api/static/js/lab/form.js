// The fields of a lab result, and what the sensor expects of it.

import { button, el, fill } from "../dom.js";
import { DAY, MINUTE, SECOND, clockOf, dateOf, duration, figure, iso, words } from "../format.js";
import { NO_EFFECT, described, rangeOf } from "./words.js";
import { paced } from "../service/pace.js";
import { caution } from "../quality.js";
import { clockIn, numberIn, timesAt } from "./typed.js";
import { now } from "../service/viewer.js";

const LEEWAY = 5 * MINUTE; // that the service gives a clock

/** `onSubmit(result, old)`, where `old` is the result that is being corrected, if any. */
export function formOf(sensor, onSubmit) {
  const text = (more) => el("input", { type: "text", autocomplete: "off", ...more });
  const measurement = el(
    "select",
    sensor.labs.map(({ name }) => el("option", { value: name }, name)),
  );
  const value = text({ inputmode: "decimal" });
  const clock = text({ inputmode: "decimal", placeholder: "hh:mm" });
  const date = el("input", {
    type: "date",
    max: "2999-12-31",
    oninput: () => (isDateChosen = true),
  });
  const which = el(
    "select",
    ["Before", "After"].map((word) => el("option", `${word} the clocks went back`)),
  );
  const id = text({ maxlength: 200 });
  const field = (label, input) => el("label.field", el("span", label), input);
  const [valueLabel, title, hint] = [
    el("span"),
    el("p"),
    el("div.hint", { "aria-live": "polite" }),
  ];
  const [whichField, fault] = [field("That time came twice", which), el("div", { role: "alert" })];
  const [accept, cancel] = [el("button.main"), button("Cancel", () => (clear(), value.focus()))];
  let old = null;
  let isDateChosen = false;

  /** History that was pushed long ago gets its results on its own last day. */
  const present = () =>
    sensor.latest !== null && now() - sensor.latest > DAY ? sensor.latest : now();

  function times() {
    const typed = clockIn(clock.value);
    if (!isDateChosen && document.activeElement !== date) {
      // A sample drawn before midnight is often reported after it.
      const isAhead = typed && timesAt(dateOf(present()), typed)[0] > now() + LEEWAY;
      const day = new Date(present());
      date.value = dateOf(day.setDate(day.getDate() - (isAhead ? 1 : 0)));
    }
    return typed && date.value ? timesAt(date.value, typed) : [];
  }

  /** A correction keeps any fraction of a second, unless the time was changed. */
  function sampledAt() {
    const found = times();
    const time = found[which.selectedIndex] ?? found[0];
    whichField.hidden = found.length < 2;
    if (time === undefined) return null;
    const isSame = old && Math.floor(Date.parse(old.sampled_at) / SECOND) === time / SECOND;
    return isSame ? old.sampled_at : iso(time);
  }

  async function expect() {
    const [sampled, name] = [sampledAt(), measurement.value];
    if (!sampled || node.hidden) {
      return fill(hint, el("p.note", "Give the sampling time to see the expected range."));
    }
    const age = now() - Date.parse(sampled);
    if (age < -LEEWAY) return fill(hint, caution("That time is in the future."));
    const query = { measurement: name, sampled_at: sampled, id: old?.id };
    const expected = await sensor.get("lab-expectation", query).catch((refusal) => refusal);
    if (sampled !== sampledAt() || name !== measurement.value) return;
    fill(
      hint,
      expected.low != null && el("p", "Expected ", el("b", rangeOf(sensor, expected)), " (95 %)"),
      expected instanceof Error
        ? caution(expected.message)
        : NO_EFFECT[expected.status] && caution(NO_EFFECT[expected.status]),
      el("p.note", `Sampled ${duration(age)} ago.`),
    );
  }

  function draw() {
    const { unit } = sensor.signals.get(measurement.value);
    fill(valueLabel, words("Value", unit && `(${unit})`));
    fill(title, old && el("b", `Correcting ${described(sensor, old)}`));
    fill(accept, old ? "Save correction" : "Enter result");
    fill(fault);
    for (const input of [value, clock, date]) input.ariaInvalid = "false";
    cancel.hidden = !old;
    id.disabled = Boolean(old);
    sampledAt();
    expecting.soon();
  }

  function refuse(input, message) {
    fill(fault, caution(message));
    input.ariaInvalid = "true";
    input.focus();
  }

  function submit(event) {
    event.preventDefault();
    const [number, sampled] = [numberIn(value.value), sampledAt()];
    const { range, unit } = sensor.signals.get(measurement.value);
    const [low, high] = [range[0] ?? -Infinity, range[1] ?? Infinity];
    if (number === null) return refuse(value, "Give the value as a number, such as 12.5 or 12,5.");
    if (number < low || number > high) {
      const limit = number < low ? `at least ${figure(low, 12)}` : `at most ${figure(high, 12)}`;
      return refuse(value, `The value must be ${words(limit, unit)}. Check it, and its unit.`);
    }
    if (!clockIn(clock.value))
      return refuse(clock, "Give the time when the sample was drawn, such as 14:05.");
    if (!date.value) return refuse(date, "Give the day when the sample was drawn.");
    if (!sampled) return refuse(clock, "The clocks skipped that time. Check it.");
    const more = old ? { std: old.std } : { id: id.value.trim() || null };
    onSubmit({ measurement: measurement.value, value: number, sampled_at: sampled, ...more }, old);
  }

  function setTime(time) {
    [date.value, clock.value, isDateChosen] = [dateOf(time), clockOf(time), true];
    which.selectedIndex = time - times()[0] >= SECOND ? 1 : 0;
    draw();
  }

  function clear() {
    [old, isDateChosen, value.value, clock.value, id.value] = [null, false, "", "", ""];
    draw();
  }

  function edit(result) {
    old = result;
    [measurement.value, value.value, id.value] = [result.measurement, result.value, result.id];
    setTime(Date.parse(result.sampled_at));
    focus();
  }

  function focus() {
    value.focus();
    value.select();
  }

  const node = el(
    "form",
    { novalidate: true, onsubmit: submit, oninput: draw },
    title,
    sensor.labs.length > 1 && field("Measurement", measurement),
    el("div.pair", field(valueLabel, value), field("Sample id (optional)", id)),
    el(
      "div.when",
      field("Sampled at", clock),
      field("Date", date),
      button("Now", () => setTime(now())),
    ),
    whichField,
    hint,
    fault,
    // The second click of a double one may find the form already emptied.
    el(
      "div.actions",
      { onclick: (event) => event.detail > 1 && event.preventDefault() },
      accept,
      cancel,
    ),
  );
  const expecting = paced(expect, sensor.life, { rest: SECOND / 4, every: 5 * SECOND });
  sensor.on("lab", expecting.soon);
  draw();
  return { node, clear, edit, focus };
}

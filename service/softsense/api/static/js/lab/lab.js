// Entering, correcting and withdrawing lab results: the questions asked first, and the outcome.

import { request } from "../service/api.js";
import { ask } from "../dialog.js";
import { el, fill, panel } from "../dom.js";
import { formOf } from "./form.js";
import { listOf } from "./list.js";
import { NO_EFFECT, amountOf, described, movementOf, rangeOf } from "./words.js";
import { caution } from "../quality.js";
import { linkTo } from "../links.js";

const bodyOf = ({ measurement, value, sampled_at, std }) => ({
  measurement,
  value,
  sampled_at,
  std,
});

export function labOf(sensor) {
  const outcome = el("div.outcome", { role: "status" });
  let isBusy = false;
  let unanswered = null; // the last entry, if the service may or may not have taken it

  /** One change at a time, so that a double click counts once. */
  const alone =
    (change) =>
    async (...given) => {
      if (isBusy) return;
      isBusy = true;
      entry.ariaBusy = "true";
      try {
        await change(...given);
      } catch (refusal) {
        const advice = refusal.status
          ? "Nothing was changed."
          : "Try again: it will count only once.";
        fill(outcome, caution(`${refusal.message} ${advice}`));
        outcome.scrollIntoView({ block: "nearest" });
      }
      isBusy = false;
      entry.ariaBusy = "false";
    };

  async function send(verb, method, id, body) {
    const before = sensor.estimate;
    const path = `${sensor.route}/lab-results${id ? `/${encodeURIComponent(id)}` : ""}`;
    const read = async (response) => [await response.json(), response.status];
    const [receipt, status] = await request(path, { method, body, read });
    const isRepeat = method === "POST" && status === 200;
    const isWithdrawn = isRepeat && receipt.status === "withdrawn";
    const doubt = isWithdrawn
      ? "It was withdrawn. To bring it back, choose Restore."
      : NO_EFFECT[receipt.status];
    fill(
      outcome,
      el("p", el("b", `${isRepeat ? "Already entered" : verb}: `), described(sensor, receipt), "."),
      doubt && caution(doubt),
      !isRepeat && el("p", movementOf(sensor, before, receipt)),
    );
    outcome.scrollIntoView({ block: "nearest" });
    sensor.tell("lab");
  }

  /** Whether to overrule the gate; or null if the operator thinks better of it. */
  async function vet(result, id) {
    const { measurement, sampled_at } = result;
    const expected = await sensor.get("lab-expectation", { measurement, sampled_at, id });
    const { outlier_low: low, outlier_high: high, wraps_at: turn } = expected;
    const value = result.value - (turn ? turn * Math.round((result.value - expected.value) / turn) : 0);
    if (low == null || (value >= low && value <= high)) return false;
    const isSure = await ask({
      title: "Is this result right?",
      body: [
        el(
          "p",
          el("b", amountOf(sensor, result)),
          ` is far ${value > high ? "above" : "below"} the expected ${rangeOf(sensor, expected)}.`,
        ),
        el(
          "p",
          "Check the value, its unit and the sampling time. If you use it, the estimate will follow it.",
        ),
      ],
      yes: "Use it anyway",
    });
    return isSure || null;
  }

  const submit = alone(async (result, old) => {
    // A retry must send the same again, though the expectation may by now include the result.
    const key = JSON.stringify([result, old?.id]);
    const overrule = unanswered?.key === key ? unanswered.overrule : await vet(result, old?.id);
    if (overrule === null) return form.focus();
    unanswered = { key, overrule };
    const body = { ...result, overrule_gate: overrule };
    await (old ? send("Corrected", "PUT", old.id, body) : send("Entered", "POST", null, body));
    unanswered = null;
    form.clear();
  });

  const actions = {
    correct: (result) => {
      fill(outcome);
      form.edit(result);
    },
    withdraw: alone(async (result) => {
      const body = el(
        "p",
        `${described(sensor, result)}, will no longer count. It stays in the list, and can be restored.`,
      );
      if (await ask({ title: "Withdraw this result?", body, yes: "Withdraw" }))
        await send("Withdrawn", "DELETE", result.id);
    }),
    overrule: alone(async (result) => {
      const body = el(
        "p",
        `${described(sensor, result)}, was set aside as too far from the estimate. If you use it, the estimate will follow it.`,
      );
      if (!(await ask({ title: "Use this result anyway?", body, yes: "Use it anyway" }))) return;
      await send("Used", "PUT", result.id, { ...bodyOf(result), overrule_gate: true });
    }),
    restore: alone(async (result) => {
      const overrule = await vet(result, result.id);
      if (overrule !== null)
        await send("Restored", "PUT", result.id, { ...bodyOf(result), overrule_gate: overrule });
    }),
  };

  const form = formOf(sensor, submit);
  const readOnly = el(
    "p.note",
    sensor.about.challenges
      ? ["Enter results at ", linkTo(sensor.about.challenges), ". This one gets them too."]
      : "Your token only reads. Sign in with a write token to enter results.",
  );
  const entry = panel("Lab entry", form.node, readOnly, outcome);
  entry.classList.add("entry");
  sensor.on("status tick", () => {
    form.node.hidden = !sensor.takesChanges;
    readOnly.hidden = sensor.takesChanges;
  });
  const focus = () => (sensor.takesChanges ? form.focus() : entry.scrollIntoView());
  return { panels: [entry, listOf(sensor, actions)], focus };
}

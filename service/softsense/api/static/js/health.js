// How well the model has been agreeing with its measurements.

import { breakable, el, fill, heads, panel } from "./dom.js";
import { NONE, SECOND, briefly, figure, words } from "./format.js";
import { paced } from "./service/pace.js";
import { badge, caution } from "./quality.js";
import { now } from "./service/viewer.js";

const TITLES = ["Measurement", "Used", "Size of errors", "Pattern", "Drift", "Last used"];
const KEY =
  "An error is a measurement less what was expected of it. Size is 1 when errors are as large as " +
  "the model claims. A pattern is errors that follow one another, and drift is errors that stay on " +
  "one side, below 0 if measurements are low. The upright line on each bar is its alarm limit.";

export function healthOf(sensor) {
  const content = el("div.live.quietly");

  async function refresh() {
    if (!sensor.estimate) return fill(content, el("p.note", "There is no estimate to judge yet."));
    const health = await sensor.get("health").catch((refusal) => {
      fill(content, caution(`Health could not be fetched. ${refusal.message}`));
      throw refusal;
    });
    const measured = Object.entries(health.measurements).filter(([name]) =>
      sensor.signals.has(name),
    );
    const rows = measured.map(([name, figures]) => rowOf(sensor.signals.get(name), figures));
    fill(
      content,
      health.alarms.length
        ? health.alarms.map((alarm) => caution(alarm.message))
        : el("p", "No alarms."),
      measured.map(([name, figures]) => scoreOf(sensor.signals.get(name), figures)),
      el("table", heads(...TITLES), el("tbody", rows)),
    );
  }

  const job = paced(refresh, sensor.life, { rest: 2 * SECOND });
  sensor.on("estimate", job.soon);
  sensor.on("lab resumed", job.now);
  const node = panel("Health", content, el("p.note", KEY));
  node.classList.add("health");
  return node;
}

function scoreOf({ name, unit }, { rmse, rmse_hold_last: held }) {
  if (rmse == null || held == null) return null;
  const [own, rival] = [rmse, held].map((error) => el("b", words(figure(error, 2), unit)));
  return el(
    "p",
    `Against ${name}, the estimate is typically off by `,
    own,
    ". Holding the last result would be off by ",
    rival,
    ".",
  );
}

function rowOf({ name }, m) {
  const notes = [m.set_aside > 0 && `${m.set_aside} set aside`, !m.armed && "too few for alarms"];
  return el(
    "tr",
    el("th", { scope: "row" }, breakable(name)),
    el(
      "td",
      m.count.toLocaleString("en"),
      notes.map((note) => note && el("div.note", note)),
    ),
    ["nis", "whiteness", "cusum"].map((key) => el("td", gauge(m[key], m[`${key}_limit`], m.armed))),
    el("td", m.last_used_at ? briefly(Date.parse(m.last_used_at), now()) : NONE),
  );
}

function gauge(value, limit, isArmed) {
  if (value == null) return NONE;
  if (limit == null) return [value.toFixed(1), el("span.note", " no alarm")];
  const bar = el("span");
  bar.style.width = `${Math.min((75 * Math.abs(value)) / limit, 100).toFixed(0)}%`;
  const text = `${Math.abs(value) < 1000 ? value.toFixed(1) : figure(value, 2)}, limit ${figure(limit, 2)}`;
  return [
    isArmed && Math.abs(value) > limit ? badge("uncertain", text) : text,
    el("div.gauge", bar),
  ];
}

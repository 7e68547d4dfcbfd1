// Every signal's present value, and the choice of which to trend.

import { breakable, el, fill, heads, panel } from "./dom.js";
import { NONE, SECOND, bandOf, figure, valueOf, words } from "./format.js";
import { paced } from "./service/pace.js";
import { isEstimated, isRead } from "./trends/scene.js";

const FEW = 12;
const ROLES = ["output", "state", "measurement", "input", "condition", "parameter", "disturbance"];

export function signalsOf(sensor) {
  const rank = (signal) =>
    signal.name === sensor.about.main.signal ? -1 : ROLES.indexOf(signal.role);
  const signals = [...sensor.signals.values()].sort((a, b) => rank(a) - rank(b));
  const rows = signals.map((signal) => rowOf(sensor, signal));
  const oninput = ({ target }) => {
    for (const row of rows) row.node.hidden = !row.text.includes(target.value.trim().toLowerCase());
  };
  const draw = () => rows.forEach((row) => row.draw());

  // An estimate has no inputs in it, and the trends may be showing another time.
  async function fetchReadings() {
    if (!sensor.estimate) return;
    const { time } = sensor.estimate;
    let latest = []; // so that a failure leaves no old reading standing
    try {
      const { readings } = await sensor.get("history", { from: time, to: time, readings: true });
      latest = Object.entries(readings).map(([name, [read]]) => [name, read]);
    } finally {
      sensor.readings = Object.fromEntries(latest);
      sensor.tell("readings");
    }
  }

  if (signals.some(isRead)) {
    sensor.on("estimate", paced(fetchReadings, sensor.life, { rest: SECOND / 2 }).soon);
  }
  sensor.on("estimate readings", draw);
  draw();
  const filter = { type: "search", "aria-label": "Filter signals", placeholder: "Filter", oninput };
  const table = el(
    "table",
    heads("Trend", "Value", "95 % band"),
    el(
      "tbody",
      rows.map((row) => row.node),
    ),
  );
  const node = panel("Signals", rows.length > FEW && el("input", filter), el("div.scroll", table));
  node.classList.add("signals");
  return node;
}

function rowOf(sensor, signal) {
  const { name, unit, description } = signal;
  const oninput = ({ target }) => {
    const others = sensor.chosen.filter((other) => other !== name);
    sensor.chosen = target.checked ? [...others, name] : others;
    sensor.tell("chosen");
  };
  const tick = el("input", { type: "checkbox", checked: sensor.chosen.includes(name), oninput });
  const [value, band] = [el("span.live"), el("span.live.quietly")];
  const role = signal.lab ? "lab" : signal.witness ? "witness" : signal.role;
  const label = el(
    "label",
    { title: words(`(${role})`, description) },
    tick,
    el("span", breakable(name)),
  );
  const node = el(
    "tr",
    el("th", { scope: "row" }, label),
    el("td.value", value),
    el("td", band, " ", unit),
  );

  function draw() {
    const estimate = sensor.estimate?.signals[name];
    if (!isEstimated(signal)) return fill(value, figure(sensor.readings[name]));
    fill(value, estimate ? valueOf(estimate) : NONE);
    fill(band, estimate && bandOf(estimate));
  }

  return { node, draw, text: words(name, role, description).toLowerCase() };
}

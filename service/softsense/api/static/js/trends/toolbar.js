// The trends' controls: the period, what is drawn, and the download.

import { ask } from "../dialog.js";
import { button, el, fill } from "../dom.js";
import { download } from "./download.js";
import { MINUTE, SECOND, duration, iso, momentOf } from "../format.js";
import { SPANS } from "./period.js";
import { now } from "../service/viewer.js";

const MOST_ROWS = 100_000;

/** `onChoice` gets what should be remembered. */
export function toolbarOf(records, onChoice) {
  const { period, sensor, shown } = records;
  const spans = [...SPANS]
    .filter(([, span]) => span >= 5 * sensor.step)
    .map(([text, span]) => {
      const choose = () => {
        period.set(span, period.end);
        onChoice({ span });
      };
      return [span, button(text, choose)];
    });
  const sign = (text, label, action) => button(text, action, { "aria-label": label, title: label });
  const live = button("Live", () => period.set(period.span, null));
  const hindsightWord = el("span");
  const toggle = (kind, text, title) => {
    const oninput = (event) =>
      onChoice({ shown: Object.assign(shown, { [kind]: event.target.checked }) });
    return el(
      "label",
      { title },
      el("input", { type: "checkbox", checked: shown[kind], oninput }),
      " ",
      text,
    );
  };
  const [where, saved] = [el("p.where"), el("p.note", { role: "status" })];

  function save() {
    const [from, to] = [iso(period.from), iso(period.to)];
    const query = { from, to, readings: true, max_points: MOST_ROWS };
    const isThinned = period.span / sensor.step > MOST_ROWS;
    const note =
      isThinned && "At most 100,000 rows were saved. Shorten the period for every sample.";
    download(sensor, "history", query, saved, note);
  }

  function draw() {
    for (const [span, node] of spans) node.ariaPressed = String(span === period.span);
    live.ariaPressed = String(period.isLive);
    fill(hindsightWord, records.hindsightView === "smoothed" ? "Smoothed" : "Revised");
    const age = now() - period.to;
    fill(
      where,
      period.isLive
        ? age > MINUTE && `The trends end at the latest sample, ${duration(age)} ago.`
        : `Not live: ${momentOf(period.from)} to ${momentOf(period.to)}.`,
    );
  }

  const controls = el(
    "div.toolbar",
    el(
      "div.group",
      { role: "group", "aria-label": "Length of the period" },
      spans.map(([, node]) => node),
    ),
    el(
      "div.group",
      sign("‹", "Earlier", () => period.pan(-0.5)),
      sign("›", "Later", () => period.pan(0.5)),
      sign("−", "Zoom out", () => period.zoom(2)),
      sign("+", "Zoom in", () => period.zoom(0.5)),
      button("Dates", () => askForDates(period)),
      live,
    ),
    toggle("hindsight", hindsightWord, "The past as it looks now, with every lab result since"),
    toggle("forecast", "Forecast", "The next samples, if the inputs stay as they are"),
    button("CSV", save, { "aria-label": "Download this period as CSV", class: "last" }),
  );
  return { node: el("div", controls, where, saved), draw };
}

async function askForDates(period) {
  const [from, to] = [period.from, period.to + SECOND].map((time) => {
    const value = momentOf(time).replace(" ", "T");
    return el("input", {
      type: "datetime-local",
      step: 1,
      required: true,
      max: "2999-12-31T00:00",
      value,
    });
  });
  const body = [el("label.field", "From", from), el("label.field", "To", to)];
  if (!(await ask({ title: "Show a period", body, yes: "Show", no: "Cancel" }))) return;
  const [start, end] = [from, to].map((field) => Date.parse(field.value)).sort((a, b) => a - b);
  period.set(Math.min(end, period.present) - start, end);
}

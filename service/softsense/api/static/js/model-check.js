// What the model can and cannot do. It may take a while, so it is computed only when opened.

import { el, fill } from "./dom.js";
import { caution } from "./quality.js";

export function modelCheckOf(sensor) {
  const content = el("div");

  async function check() {
    if (!node.open) return;
    fill(content, el("p.note", "Checking the model."));
    try {
      const { conclusions, detectable, lines, warnings } = await sensor.get("check");
      fill(
        content,
        conclusions.map((text, at) => (at === 0 && !detectable ? caution(text) : el("p", text))),
        warnings.map((warning) => caution(warning)),
        el(
          "dl",
          lines.map(({ label, text }) => [el("dt", label), el("dd", text)]),
        ),
      );
    } catch (refusal) {
      fill(content, caution(`The model could not be checked. ${refusal.message}`));
    }
  }

  const node = el(
    "details.panel.check",
    { ontoggle: check },
    el("summary", "Model check"),
    content,
  );
  return node;
}

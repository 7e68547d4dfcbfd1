// Questions that must be answered before anything else is done.

import { button, el } from "./dom.js";

/** Resolves to whether it was accepted. Unless it has a field, the keyboard starts on `no`. */
export function ask({ title, body, yes, no = "Go back" }) {
  // The second click of a double one must not answer the question that the first one raised.
  const once = (event) => event.detail > 1 && event.preventDefault();
  const decline = no && button(no, (event) => event.detail > 1 || dialog.close());
  const accept = (event) => {
    event.preventDefault();
    dialog.close("yes");
  };
  const answers = el("div.answers", decline, el("button", { onclick: once }, yes));
  const form = el("form", { onsubmit: accept }, el("h2", title), body, answers);
  const dialog = el("dialog", { "aria-label": title }, form);
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    });
  });
}

// Asking for a token, whenever the service wants one.

import { hooks, setToken } from "./api.js";
import { ask } from "../dialog.js";
import { el } from "../dom.js";

let asking = null;

hooks.signIn = (wasRefused) => (asking ??= prompt(wasRefused).finally(() => (asking = null)));

async function prompt(wasRefused) {
  setToken(null);
  dispatchEvent(new Event("signing-in"));
  const field = el("input", {
    type: "password",
    required: true,
    pattern: "\\s*[!-~]+\\s*",
    title: "The secret alone, in plain letters, digits and signs",
    autocomplete: "current-password",
  });
  const lasting = el("input", { type: "checkbox" });
  const body = [
    wasRefused
      ? el("p.refused", { role: "alert" }, "That token was not accepted. Check it, and try again.")
      : el("p", "This service needs a token. Whoever runs it can give you one."),
    el("label.field", "Token", field),
    el("label", lasting, " Stay signed in on this computer"),
  ];
  while (!(await ask({ title: "Sign in", body, yes: "Sign in", no: null })));
  setToken(field.value.trim(), lasting.checked);
  dispatchEvent(new Event("signed-in"));
}

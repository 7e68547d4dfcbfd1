// Whether what the page shows is current. While it is not, the style sheet blanks every `.live`.

import { el, fill } from "../dom.js";
import { SECOND, briefly } from "../format.js";
import { now } from "./viewer.js";

export const SILENCE = 5 * SECOND; // the service speaks at least every 2 s

const WORDS = { waiting: "Connecting", live: "● Connected", lost: "✕ No connection" };
const banner = document.querySelector("#lost");
let heardAt = null;
let isSigningIn = false;
let watch;

function enter(state) {
  document.body.dataset.link = state;
  fill(document.querySelector("#link"), WORDS[state]);
  banner.hidden = state !== "lost";
  clearTimeout(watch);
  if (state !== "lost" && !document.hidden) watch = setTimeout(lost, SILENCE);
}

export const isLive = () => document.body.dataset.link === "live";

export const waiting = () => enter("waiting");

export function heard() {
  heardAt = now();
  enter("live");
}

export function lost(refusal) {
  if (isSigningIn) return waiting();
  const since = heardAt ? ` since ${briefly(heardAt, now())}` : "";
  const title = refusal?.status ? "No live values" : "No connection to the service";
  const why = refusal?.status ? refusal.message : "Nothing on this page is current.";
  fill(banner, el("strong", `✕ ${title}${since}.`), ` ${why} Trying again.`);
  enter("lost");
}

for (const event of ["signing-in", "signed-in"]) {
  addEventListener(event, () => {
    isSigningIn = event === "signing-in";
    waiting();
  });
}
// A hidden page asks for nothing, so it has nothing current when it is shown again.
document.addEventListener("visibilitychange", waiting);

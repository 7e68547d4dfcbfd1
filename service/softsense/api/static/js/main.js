// The dashboard's frame: the clock, and which view the address asks for.

import { SECOND, MINUTE, momentOf } from "./format.js";
import * as link from "./service/link.js";
import { showOverview } from "./overview.js";
import { paced } from "./service/pace.js";
import { showSensor } from "./sensor.js";
import "./service/sign-in.js";
import { learnViewer, now } from "./service/viewer.js";

const main = document.querySelector("main");
const zone = new Intl.DateTimeFormat("en-GB", { timeZoneName: "short" });
let view = null;

function sensorInAddress() {
  const name = /^#\/sensors\/(.+)/.exec(location.hash)?.[1];
  try {
    return name && decodeURIComponent(name);
  } catch {
    return name;
  }
}

function show() {
  if (view) main.focus({ preventScroll: true });
  view?.abort();
  view = new AbortController();
  main.replaceChildren();
  link.waiting();
  const name = sensorInAddress();
  document.title = `${name ?? "All sensors"} · softsense`;
  if (name) showSensor(main, name, view.signal, show);
  else showOverview(main, view.signal);
}

function tick() {
  const { value } = zone.formatToParts(now()).find((part) => part.type === "timeZoneName");
  document.querySelector("#clock").textContent = `${momentOf(now())} ${value}`;
  setTimeout(tick, SECOND - (now() % SECOND));
}

const learning = paced(learnViewer, new AbortController().signal, { every: MINUTE, thrift: 0 });
addEventListener("signed-in", learning.now);
addEventListener("hashchange", show);
tick();
show();

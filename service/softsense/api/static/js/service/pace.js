// Fetching again and again, without wearing the service down.

import { Refusal } from "./api.js";
import { SECOND } from "../format.js";

/**
 * Runs `work` at once, then `every` so often and when asked, one run at a time, until `life` ends.
 * `soon()` lets it rest first, for `thrift` times as long as it took; `now()` does not.
 */
export function paced(work, life, { rest = SECOND, every = Infinity, thrift = 4 } = {}) {
  let wish = "now";
  let isRunning = false;
  let ended = 0;
  let pause = rest;
  let took = 0;
  let timer;

  function plan() {
    clearTimeout(timer);
    const wait = { now: 0, soon: pause, none: Math.max(pause, every) }[wish];
    if (isRunning || life.aborted || document.hidden || wait === Infinity) return;
    timer = setTimeout(run, ended + wait - performance.now());
  }

  async function run() {
    if (life.aborted) return;
    const began = performance.now();
    [wish, isRunning] = ["none", true];
    try {
      await work();
      // One slow run proves little: the service may have been compiling.
      const tookBefore = took;
      took = performance.now() - began;
      pause = Math.max(rest, thrift * Math.min(took, tookBefore));
    } catch (error) {
      if (!(error instanceof Refusal)) reportError(error);
      if (wish === "none") wish = "soon";
      pause = Math.max(rest, 2 * SECOND);
    }
    [ended, isRunning] = [performance.now(), false];
    plan();
  }

  const asking = (wanted) => () => {
    if (wish !== "now") wish = wanted;
    plan();
  };
  document.addEventListener("visibilitychange", asking("now"), { signal: life });
  plan();
  return { now: asking("now"), soon: asking("soon") };
}

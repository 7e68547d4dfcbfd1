// A sensor's estimates as they come. EventSource cannot send a token, so the stream is read here.

import { request } from "./api.js";
import { SECOND } from "../format.js";
import * as link from "./link.js";
import { paced } from "./pace.js";

/** `onEstimate(estimate, isFirst)`; the first after each connection may follow missed ones. */
export function follow(route, life, onEstimate) {
  async function listen() {
    const ending = new AbortController();
    const end = () => ending.abort();
    let watch = setTimeout(end, link.SILENCE);
    life.addEventListener("abort", end, { signal: ending.signal });
    // A browser has six connections to a server, and hidden tabs must not hold them.
    document.addEventListener("visibilitychange", end, { signal: ending.signal });

    async function read(response) {
      const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
      let [rest, isFirst] = ["", true];
      for (let piece; !(piece = await reader.read()).done;) {
        clearTimeout(watch);
        watch = setTimeout(end, link.SILENCE);
        const lines = (rest + piece.value).split("\n");
        rest = lines.pop();
        const newest = lines.findLast((line) => line.startsWith("data:"));
        if (newest) {
          onEstimate(JSON.parse(newest.slice("data:".length)), isFirst);
          isFirst = false;
        }
        if (lines.length) link.heard();
      }
    }

    let refusal;
    await request(`${route}/stream`, { signal: ending.signal, patience: 0, read }).catch(
      (error) => (refusal = error),
    );
    clearTimeout(watch);
    end();
    if (!life.aborted && !document.hidden) link.lost(refusal);
  }

  paced(listen, life, { every: SECOND, thrift: 0 });
}

// Saving a CSV file. A plain link could not carry the token.

import { request } from "../service/api.js";
import { el, fill } from "../dom.js";
import { MINUTE, momentOf } from "../format.js";
import { caution } from "../quality.js";
import { now } from "../service/viewer.js";

const PAGE = 1000; // lab results

/** Progress and failure are told in `status`, and `note` after success. */
export async function download(sensor, route, query, status, note = "") {
  if (status.ariaBusy === "true") return;
  status.ariaBusy = "true";
  fill(status, "Preparing the file.");
  try {
    const pages = await pagesOf(`${sensor.route}/${route}`, { ...query, format: "csv" });
    const href = URL.createObjectURL(new Blob(pages, { type: "text/csv" }));
    const stamp = momentOf(now()).replaceAll(":", "").replace(" ", "_");
    el("a", { href, download: `${sensor.about.name}_${route}_${stamp}.csv` }).click();
    setTimeout(() => URL.revokeObjectURL(href), MINUTE);
    fill(status, note);
  } catch (refusal) {
    fill(status, caution(`Nothing was saved. ${refusal.message}`));
  }
  status.ariaBusy = "false";
}

async function pagesOf(path, query) {
  const read = async (response) => [await response.text(), response.headers.has("Link")];
  const pages = ["\ufeff"]; // without this mark, Excel misreads names that are not ASCII
  for (let offset = 0, hasMore = true, text; hasMore; offset += PAGE) {
    const paged = offset ? { ...query, offset, limit: PAGE } : query;
    [text, hasMore] = await request(path, { query: paged, read, patience: 5 * MINUTE });
    pages.push(offset ? text.slice(text.indexOf("\n") + 1) : text);
  }
  return pages;
}

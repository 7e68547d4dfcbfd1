// Quality as a shape and a word, so that colour is never the only sign.

import { el } from "./dom.js";

const WORDS = { good: "Good", uncertain: "Uncertain", bad: "Bad", problem: "Problem" };

export const badge = (quality, text = WORDS[quality]) => el(`span.badge.${quality}`, text);

/** Something that a person should look at, in a sentence. */
export const caution = (...text) => el("p.caution", text);

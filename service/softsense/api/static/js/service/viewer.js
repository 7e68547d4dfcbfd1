// Who is looking, what they may do, and the service's clock, which the browser's may differ from.

import { get, setToken } from "./api.js";
import { button, fill } from "../dom.js";
import { SECOND, clamp } from "../format.js";

export const viewer = { name: null, writes: false, has_truth: false };

let ahead = 0;

export const now = () => Date.now() + ahead;

export async function learnViewer() {
  const asked = Date.now();
  const { time, ...found } = await get("dashboard/viewer");
  // The service read its clock at some point while we waited. Move ours no more than that demands.
  const bounds = [Date.parse(time) - Date.now(), Date.parse(time) - asked];
  if (Math.abs(clamp(ahead, ...bounds) - ahead) > SECOND / 10) ahead = clamp(0, ...bounds);
  Object.assign(viewer, found);
  const who = viewer.name && `${viewer.name}${viewer.writes ? "" : " (read only)"} `;
  fill(document.querySelector("#viewer"), who, who && button("Sign out", signOut));
}

function signOut() {
  setToken(null);
  location.reload();
}

// Requests to the service. Addresses are relative, so that a proxy may add a prefix.

import { SECOND } from "../format.js";
import { keep, recall } from "../kept.js";

const PATIENCE = 30 * SECOND;

/** The service's own words, or ours with status 0 if it did not answer. */
export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** `signIn(wasRefused)` resolves once there is a new token to try. */
export const hooks = { signIn: null };

let secret = recall("token", "sessionStorage") ?? recall("token");

export const token = () => secret;

export function setToken(value, isLasting = false) {
  secret = value;
  keep("token", value, "sessionStorage");
  keep("token", isLasting ? value : null);
}

export const routeOf = (sensor) => `v1/sensors/${encodeURIComponent(sensor)}`;

/** Gives what `read` makes of the response. `patience` covers the reading too. */
export async function request(path, options = {}) {
  const { method = "GET", query = {}, body, signal, patience = PATIENCE } = options;
  const { read = (response) => response.json() } = options;
  const pairs = Object.entries(query).flatMap(([key, value]) =>
    [value ?? []].flat().map((each) => [key, each]),
  );
  const address = pairs.length ? `${path}?${new URLSearchParams(pairs)}` : path;
  for (;;) {
    const sent = secret;
    const headers = {
      ...(sent && { Authorization: `Bearer ${sent}` }),
      ...(body && { "Content-Type": "application/json" }),
    };
    const ending = new AbortController();
    const end = () => ending.abort();
    const timer = patience && setTimeout(end, patience);
    signal?.addEventListener("abort", end);
    try {
      signal?.throwIfAborted();
      const response = await fetch(address, {
        method,
        headers,
        body: body && JSON.stringify(body),
        cache: "no-store",
        signal: ending.signal,
      });
      if (response.ok) return await read(response);
      if (response.status !== 401) throw await refusalIn(response);
    } catch (error) {
      throw error instanceof Refusal ? error : new Refusal(0, "The service did not answer.");
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener("abort", end);
    }
    if (sent === secret) await hooks.signIn(Boolean(sent));
  }
}

export const get = (path, query, signal) => request(path, { query, signal });

async function refusalIn(response) {
  const problem = await response.json().catch(() => null);
  return problem?.detail
    ? new Refusal(response.status, problem.detail)
    : new Refusal(0, `The service did not answer (HTTP ${response.status}).`); // a proxy did
}

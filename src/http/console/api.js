// Calls the admin API, which the command line uses too.

import { withQuery } from "./dom.js";

/** @typedef {Record<string, string | number | boolean | null | undefined>} Query */
/** @typedef {(query: URLSearchParams) => Promise<import("./dom.js").Content[]>} Page */

/** The host answered with an error, as opposed to not answering at all. */
export class Refusal extends Error {}

/** @type {(url: string, options: RequestInit) => Promise<any>} */
async function call(url, options) {
  const response = await fetch(url, options);
  if (response.status === 401) location.reload();
  if (response.ok) return response.json();
  const isJson = response.headers.get("Content-Type") === "application/json";
  throw new Refusal(isJson ? (await response.json()).error : await response.text());
}

/** @type {(path: string, query?: Query, timeoutMs?: number) => Promise<any>} */
export const get = (path, query = {}, timeoutMs = 15_000) => call(withQuery(path, query), { signal: AbortSignal.timeout(timeoutMs) });

/** @type {(url: string) => Promise<{message: string}>} */
export const post = (url) => call(url, { method: "POST", headers: { "X-D1cn-Console": "1" } });

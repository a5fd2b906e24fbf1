// The page that shows every host's supervision tree.

import { get } from "./api.js";
import { action, h, section, toned, when } from "./dom.js";

/**
 * @typedef {object} Actor
 * @property {string} name
 * @property {string} status
 * @property {number} mailbox
 * @property {number} handled
 * @property {number} restarts
 * @property {{at: string, cause: string} | null} last_failure
 * @property {any} state
 * @property {Actor[]} children
 * @property {number} more_children
 */
/** @typedef {{hosts: {host: string, reachable: boolean, root: Actor | null}[]}} Trees */

/** Thousands of pid actors may be alive. The host sends at most this many, and a search finds the others. */
const PIDS_SHOWN = 50;

/** @type {Set<string | undefined>} */
const folded = new Set();
document.addEventListener("toggle", ({ target }) => {
  if (target instanceof HTMLDetailsElement) folded[target.open ? "delete" : "add"](target.dataset.actor);
}, true);

/** @type {(actor: Actor) => Actor[]} */
const withDescendants = (actor) => [actor, ...actor.children.flatMap(withDescendants)];

/** @type {(trees: Trees) => Actor[]} */
export const everyActor = (trees) => trees.hosts.flatMap(({ root }) => (root ? withDescendants(root) : []));

/** @type {(actor: Actor, host: string, search: string) => Element | null} */
function branch(actor, host, search) {
  const { name, status, last_failure: failure, more_children: more } = actor;
  const children = actor.children.map((child) => branch(child, host, search)).filter(Boolean);
  if (!name.includes(search) && !children.length) return null;
  const facts = Object.entries(actor.state ?? {}).filter(([, value]) => value !== null);
  const line = [
    action("Restart", "/api/actor/restart", { name, host }),
    h("b", {}, name), " ", toned(status === "running" ? "good" : "warn", status),
    toned("faint", " · mailbox ", actor.mailbox, " · handled ", actor.handled, " · "),
    toned(actor.restarts ? "warn" : "faint", "restarts ", actor.restarts),
    failure && h("small", { class: "bad" }, when(failure.at), `: ${failure.cause}`),
    h("small", {}, facts.map(([key, value]) => `${key}=${JSON.stringify(value)}`).join("  ")),
  ];
  const identity = { class: "actor", "data-actor": `${host}/${name}` };
  if (!children.length && !more) return h("div", identity, line);
  return h("details", { ...identity, open: !folded.has(identity["data-actor"]) },
    h("summary", {}, line), children, more > 0 && !search && h("div", { class: "actor faint" }, "and ", more, " more"));
}

/** @type {import("./api.js").Page} */
export async function actors(query) {
  const search = query.get("search") ?? "";
  /** @type {Trees} */
  const { hosts } = await get("/debug/actors", { search, pids: PIDS_SHOWN });
  return [
    h("h1", {}, "Actors"),
    h("form", { class: "actions", role: "search", "data-page": "actors" },
      h("p", {}, h("input", { name: "search", value: search, "aria-label": "Part of a name", placeholder: "Part of a name" })), h("button", {}, "Search")),
    hosts.map(({ host, root }) => section(host, root ? (branch(root, host, search) ?? "No actor matches.") : toned("bad", "This host cannot be reached."))),
  ];
}

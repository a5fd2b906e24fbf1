// The first page. It shows whether the data is safe, and whether the work is getting done.

import { get } from "./api.js";
import { bar, h, link, section, span, table, toned, withQuery, words } from "./dom.js";

/** @typedef {{done: number, backlog: number}} Reading */
/** @typedef {{at: string, harvest: Reading, replication: Reading, audit: Reading}} Sample */

/** @type {(status: any) => [string, string]} */
function verdict({ current, writable, unfit, at_risk, objects }) {
  if (unfit) return ["bad", "This host's store or clock is at fault: see Problems"];
  if (!current) return ["bad", "This host cannot reach a majority"];
  if (at_risk) return ["bad", "Data is at risk"];
  if (!writable) return ["bad", "The disk is nearly full"];
  if (!objects.total) return ["", "No objects yet"];
  return objects.safe < objects.total ? ["warn", "Some objects lack copies"] : ["good", "All data is safe"];
}

/** @type {(count: number, label: string, tone: string, cause?: string) => Element} */
const tile = (count, label, tone, cause) =>
  h(cause ? "a" : "div", { class: "tile", href: cause && withQuery("#/problems", { cause }) },
    h("b", { class: count ? tone : "faint" }, count), label);

/** @type {(values: number[], kind: string, label: string) => Element} */
function plot(values, kind, label) {
  const top = Math.max(...values, 1);
  const points = values.map((value, at) => `${(100 * at) / (values.length - 1 || 1)},${48 - (46 * value) / top}`);
  return h("svg", { class: `plot ${kind}`, viewBox: "0 0 100 50", preserveAspectRatio: "none", role: "img", "aria-label": label },
    h("polyline", { points: points.join(" ") }));
}

/** @type {(later: Sample, earlier: Sample) => number} */
const secondsBetween = (later, earlier) => (Date.parse(later.at) - Date.parse(earlier.at)) / 1000;

/** @type {(samples: Sample[], kind: "harvest" | "replication" | "audit", title: string, unit: string) => Element} */
function activity(samples, kind, title, unit) {
  const rates = samples.slice(1).map((sample, at) =>
    Math.max(0, sample[kind].done - samples[at][kind].done) / (secondsBetween(sample, samples[at]) || 1));
  const backlogs = samples.map((sample) => sample[kind].backlog);
  /** @type {(values: number[], what: string) => Element} */
  const caption = (values, what) =>
    h("p", {}, Math.round(values.at(-1) ?? 0), ` ${what} `, toned("faint", "· peak ", Math.round(Math.max(...values, 0))));
  return section(title,
    caption(rates, `${unit} a second`), plot(rates, "rate", `${title}: recent rate`),
    caption(backlogs, "waiting"), plot(backlogs, "backlog", `${title}: recent backlog`),
    h("small", {}, `The last ${span(samples.length ? secondsBetween(samples[samples.length - 1], samples[0]) : 0)}`));
}

/** @type {(audit: {copies: number, never_verified: number, overdue: number}) => Element} */
function coverage({ copies, never_verified, overdue }) {
  const covered = Math.max(0, copies - never_verified - overdue);
  return section("Audit coverage",
    h("p", {}, covered, " of ", copies, " copies verified within the period"), bar(covered, copies),
    h("p", { class: "faint" }, never_verified, " not yet verified · ", link("problems", { cause: "audit_overdue" }, overdue, " overdue")));
}

/** @type {(index: any) => import("./dom.js").Content} */
function indexing(index) {
  if (!index) return "";
  if (index.last_error) return toned("bad", index.last_error);
  return index.lag ? toned("warn", index.rebuilding && "rebuilding, ", index.lag, " changes behind") : "current";
}

/** @type {import("./api.js").Page} */
export async function overview() {
  const [status, samples, cluster, index] = await Promise.all(["status", "history", "cluster", "index"].map((name) => get(`/api/${name}`)));
  const { objects, nodes } = status;
  const [tone, headline] = verdict(status);
  const causes = Object.entries(status.problems).map(([cause, count]) => h("p", {}, link("problems", { cause }, count, ` ${words(cause)}`)));
  /** @type {(host: any) => import("./dom.js").Content[]} */
  const hostRow = (host) => [host.host, host.role, host.reachable && !host.trouble ? toned("good", "up") : toned("bad", host.trouble ?? "down"), host.lag, host.nodes,
    indexing(index.hosts.find((/** @type {any} */ it) => it.host === host.host))];
  return [
    h("h1", { class: tone }, headline),
    h("p", { class: "warn", hidden: !status.paused.length }, link("settings", {}, `Paused: ${status.paused.join(", ")}`)),
    h("div", { class: "tiles" },
      tile(objects.safe, "safe", "good"),
      tile(objects.short, "short of copies", "warn", "short_of_copies"),
      tile(objects.one_copy, "at one copy", objects.stranded ? "bad" : "warn", "one_copy"),
      tile(objects.lost, "lost", "bad", "no_good_copy")),
    h("div", { class: "grid" },
      section("Problems", causes.length ? causes : h("p", { class: "faint" }, "Nothing needs you.")),
      coverage(status.audit),
      section("Member Nodes",
        h("p", {}, link("nodes", {}, nodes.approved, " approved")),
        h("p", { class: nodes.down ? "bad" : "faint" }, nodes.down, " down"),
        h("p", { class: nodes.awaiting_approval ? "warn" : "faint" }, nodes.awaiting_approval, " awaiting approval"))),
    h("div", { class: "grid" },
      activity(samples, "harvest", "Harvest", "records"),
      activity(samples, "replication", "Replication", "copies"),
      activity(samples, "audit", "Audit", "checks")),
    section("Hosts", table(["Host", "Role", "Link", "Lag", "Nodes", "Search index"], cluster.hosts.map(hostRow))),
  ];
}

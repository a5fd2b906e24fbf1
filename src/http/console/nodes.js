// Two pages: `nodes` lists the Member Nodes and who holds whose copies, and `drain` shows what a drain would cost.

import { everyActor } from "./actors.js";
import { get } from "./api.js";
import { action, bar, bytes, h, link, section, short, span, table, toned, when } from "./dom.js";

/** @typedef {import("./dom.js").Content} Content */

/** @type {Record<string, string>} */
const TONES = { up: "good", down: "bad", offline: "bad", suspected: "bad" };

/**
 * Where each node's harvest stood when this page first saw it under way.
 * @type {Map<string, {at: number, fetched: number}>}
 */
const firstSeen = new Map();

/** @type {(node: any, member: any, harvester: any) => Content} */
function harvest(node, member, harvester) {
  const { running } = harvester ?? {};
  const waiting = node.backlog.fetch ?? 0;
  const fetched = member?.done.fetch ?? 0;
  if (!running && !waiting) {
    firstSeen.delete(node.id);
    return [when(node.last_harvest), node.next_harvest && h("small", {}, "next ", when(node.next_harvest))];
  }
  const first = firstSeen.get(node.id) ?? { at: Date.now(), fetched };
  firstSeen.set(node.id, first);
  const left = waiting + Math.max(0, (running?.total ?? 0) - (running?.listed ?? 0));
  const perSecond = (1000 * (fetched - first.fetched)) / (Date.now() - first.at);
  return [left, " to go", bar(fetched - first.fetched, fetched - first.fetched + left), h("small", {}, perSecond > 0 && `about ${span(left / perSecond)} left`)];
}

/** @type {(node: any) => Content} */
function actions({ id, approved, proposed, health }) {
  /** @type {(label: string) => Element} */
  const button = (label) => action(label, `/api/node/${label.toLowerCase()}`, { id });
  const isHeld = ["paused", "draining", "suspected"].includes(health);
  return h("div", { class: "actions" },
    (!approved || proposed) && button("Approve"),
    approved && [button(isHeld ? "Resume" : "Pause"), button("Harvest"), button("Audit"), link("drain", { id }, "Drain…")]);
}

/** @type {(node: any, states: Map<string, any>) => Content[]} */
function row(node, states) {
  const member = states.get(`member/${node.id}`);
  const claim = node.proposed ?? (!node.approved && node);
  const space = node.policy.space_allocated;
  return [
    [h("b", {}, short(node.id)), h("small", {}, node.name), claim && h("small", {}, `${claim.base_url} as ${claim.subjects.join("; ")}`),
      !node.approved && h("small", {}, `sent by ${node.registrant}`)],
    [toned(TONES[node.health] ?? "warn", node.health), h("small", {}, node.host && `on ${node.host}`)],
    [node.originals, " own", h("small", {}, node.replicas, " replicas")],
    harvest(node, member, states.get(`harvester/${node.id}`)),
    [member?.connections ?? 0, " of ", node.limits.connections, bar(member?.connections ?? 0, node.limits.connections)],
    [bytes(node.replica_bytes), space != null && [` of ${bytes(space)}`, bar(node.replica_bytes, space)]],
    h("small", {}, node.last_error ?? member?.last_error),
    actions(node),
  ];
}

/** @type {(list: any[]) => Element} */
function holdings(list) {
  const owners = list.filter((owner) => list.some((holder) => holder.holds[owner.id]));
  const most = Math.max(1, ...list.flatMap((holder) => Object.values(holder.holds)));
  /** @type {(count: number | undefined) => Element} */
  const cell = (count) => h("td", { class: count && `heat${Math.ceil(3 * Math.sqrt(count / most))}` }, count ?? "·");
  const head = h("tr", {}, h("th", {}, "Holder ↓ owner →"), owners.map((owner) => h("th", { scope: "col" }, short(owner.id))));
  const rows = list.map((holder) => h("tr", {}, h("th", { scope: "row" }, short(holder.id)), owners.map((owner) => cell(holder.holds[owner.id]))));
  return section("Who holds whose copies",
    owners.length ? h("div", { class: "scrolls holdings" }, h("table", {}, h("thead", {}, head), h("tbody", {}, rows))) : h("p", { class: "faint" }, "No copies yet."));
}

/** @type {import("./api.js").Page} */
export async function nodes() {
  /** @type {[any[], any]} */
  const [list, trees] = await Promise.all([get("/api/nodes"), get("/debug/actors", { pids: 0 })]);
  const states = new Map(everyActor(trees).map((actor) => [actor.name, actor.state]));
  const headings = ["Node", "Health", "Objects", "Harvest", "Connections", "Space", "Last error", "Actions"];
  if (!list.length) return [h("h1", {}, "Member Nodes"), h("section", { class: "faint" }, "No node has registered yet.")];
  return [
    h("h1", {}, "Member Nodes"),
    h("section", {}, table(headings, list.map((node) => row(node, states)))),
    holdings(list.filter((node) => node.approved)),
  ];
}

/** @type {import("./api.js").Page} */
export async function drain(query) {
  const id = query.get("id");
  /** @type {any[]} */
  const list = await get("/api/nodes");
  const node = list.find((it) => it.id === id);
  const successor = query.get("successor") ?? node?.successor;
  const cost = await get("/api/node/survey", { id, successor }, 3_600_000);
  const heirs = list.filter((it) => it.approved && it.id !== id).map((it) => h("option", { value: it.id, selected: it.id === successor }, short(it.id)));
  /** @type {(object: any) => Content[]} */
  const leftRow = ({ pid, only_copy, reasons }) => [link("object", { pid }, pid), only_copy ? toned("bad", "yes") : "no", reasons.join("; ")];
  return [
    h("h1", {}, `Drain ${short(id)}`),
    section(node?.health === "draining" ? "The drain is under way" : "Preview: nothing has changed yet",
      h("p", {}, "It holds ", cost.objects, ` objects, ${bytes(cost.bytes)}; `, toned(cost.only_copies ? "bad" : "", cost.only_copies, " have no other copy to rely on"), "."),
      h("p", {}, cost.to_copy, ` are to be copied, ${bytes(cost.bytes_to_copy)}; `, cost.unplaceable, " have no node to go to."),
      h("p", {}, cost.not_handed_over, " originals keep it as their authoritative node."),
      cost.unharvested > 0 && h("p", {}, toned("bad", cost.unharvested, " objects that it lists could not be harvested"), "."),
      cost.may_hide_objects_until &&
        h("p", {}, `It was listed so soon after its approval that it may have hidden private objects. A drain after ${cost.may_hide_objects_until} would find them.`),
      cost.harvest_doubts.map((doubt) => h("p", {}, `It may hold more: ${doubt}.`)),
      h("p", {}, cost.safe_to_switch_off ? toned("good", "It is safe to switch off.") : toned("warn", "It is not safe to switch off.")),
      h("form", { class: "actions", "data-page": "drain" },
        h("input", { type: "hidden", name: "id", value: id }),
        h("label", {}, "Successor ", h("select", { name: "successor" }, h("option", { label: "none" }), heirs)),
        h("button", {}, "Preview"),
        action(successor ? `Drain to ${short(successor)}` : "Drain without a successor", "/api/node/drain", { id, successor }))),
    cost.left_behind.length > 0 && section("Left behind", table(["Object", "Only copy", "Why"], cost.left_behind.map(leftRow))),
  ];
}

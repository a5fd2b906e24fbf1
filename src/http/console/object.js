// The page that explains one object's state, and shows its history.

import { get } from "./api.js";
import { action, bytes, h, section, short, table, toned, when, words } from "./dom.js";

/** @type {Record<string, [string, string]>} */
const STANDINGS = {
  safe: ["good", "Safe"],
  short: ["warn", "Short of copies"],
  one_copy: ["bad", "Down to one copy"],
  lost: ["bad", "No good copy is known"],
};

/** @type {Record<string, string>} */
const TONES = { completed: "good", failed: "bad", invalidated: "bad" };

/** @type {(title: string, headings: string[], list: any[], row: (entry: any) => import("./dom.js").Content[]) => Element | false} */
const listed = (title, headings, list, row) => list.length > 0 && section(title, table(headings, list.map(row)));

/** @type {import("./api.js").Page} */
export async function object(query) {
  const it = await get("/api/object", { pid: query.get("pid")?.trim() });
  const { pid, need } = it;
  return [
    h("h1", {}, pid),
    section(it.deleted ? "Deleted" : toned(...STANDINGS[it.safety]),
      h("p", {}, "Replicas wanted: ", need.wanted, `, because ${it.why}. Verified: `, need.verified, ". Under way: ", need.under_way, "."),
      it.notes.map((/** @type {string} */ note) => h("p", { class: "warn" }, note)),
      h("p", { class: "faint" }, `${it.format} · ${bytes(it.size)} · ${it.public ? "public" : "private"} · ${it.rights_holder}`, it.series && ` · series ${it.series}`),
      h("p", { class: "faint" }, it.checksum),
      h("div", { class: "actions" }, action("Audit now", "/api/object/audit", { pid }), action("Plan now", "/api/object/replicate", { pid }))),
    listed("Copies", ["Node", "Role", "Status", "Last success", "Last attempt", "Detail"], it.copies, (copy) => [
      short(copy.node), words(copy.role), toned(TONES[copy.status] ?? "warn", copy.status), when(copy.last_success), when(copy.last_attempt), copy.detail,
    ]),
    h("div", { class: "grid" },
      listed("Other nodes", ["Node", "Why it has no copy"], it.other_nodes, (other) => [short(other.node), other.reason]),
      listed("What happens next", ["When", "What"], it.next, (step) => [step.at && when(step.at), step.what])),
    listed("History", ["When", "Event", "Node", "Detail"], [...it.history].reverse(), (event) => [
      when(event.time), words(event.event), short(event.node), [event.detail, h("small", {}, event.subject)],
    ]),
  ];
}

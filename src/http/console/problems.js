// The page that lists the problems which need an operator's attention, by cause.

import { get } from "./api.js";
import { action, h, link, section, short, table, words } from "./dom.js";

const PAGE = 100;
const GLIMPSE = 5;

/** @type {(problem: {cause: string, pid: string | null, node: string | null}) => Element | null} */
function remedy({ cause, pid, node }) {
  switch (cause) {
    case "no_good_copy":
    case "copies_disagree_with_record":
    case "bad_original":
    case "superseded_version_gone":
    case "check_failing":
    case "audit_overdue":
      return action("Audit again", "/api/object/audit", { pid });
    case "one_copy":
    case "short_of_copies":
      return action("Plan again", "/api/object/replicate", { pid });
    case "harvest_gap":
    case "harvest_failing":
    case "invalid_identifier":
      return action("Harvest again", "/api/node/harvest", { id: node, full: cause === "invalid_identifier" });
    case "awaiting_approval":
    case "node_down":
    case "node_paused":
    case "node_unreconciled":
    case "node_suspected":
      return link("nodes", {}, "See the node");
    default:
      return pid && node ? action("Fetch again", "/api/object/fetch", { pid, node }) : null;
  }
}

/** @type {(cause: string, start: number, count: number) => Promise<Element>} */
async function group(cause, start, count) {
  /** @type {{total: number, problems: any[]}} */
  const { total, problems } = await get("/api/problems", { cause, start, count });
  const rows = problems.map((it) => [it.pid && link("object", { pid: it.pid }, it.pid), short(it.node), it.detail, remedy(it)]);
  return section([`${words(cause)} · `, total],
    total ? table(["Object", "Node", "Detail", ""], rows) : h("p", { class: "faint" }, "None."),
    h("p", { class: "actions" },
      start > 0 && link("problems", { cause, start: Math.max(0, start - PAGE) }, "Previous"),
      start + count < total && link("problems", { cause, start: count === PAGE ? start + PAGE : 0 }, "More")));
}

/** @type {import("./api.js").Page} */
export async function problems(query) {
  const cause = query.get("cause");
  if (cause) return [h("h1", {}, link("problems", {}, "Problems")), await group(cause, Number(query.get("start")), PAGE)];
  const { causes } = await get("/api/problems", { count: 0 });
  const groups = await Promise.all(Object.keys(causes).map((cause) => group(cause, 0, GLIMPSE)));
  return [h("h1", {}, "Problems"), groups.length ? groups : h("section", { class: "faint" }, "Nothing needs you.")];
}

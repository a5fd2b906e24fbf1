// The page that finds objects by the words in their metadata. Queries are in Solr's syntax.

import { get } from "./api.js";
import { bytes, h, link, section, short, table } from "./dom.js";

const PAGE = 25;

/** @type {(doc: any) => import("./dom.js").Content[]} */
const row = (doc) => [
  [link("object", { pid: doc.id }, doc.title ?? doc.id), h("small", {}, doc.title && doc.id)],
  [doc.author, h("small", {}, doc.pubDate?.slice(0, 4))],
  [doc.formatType.toLowerCase(), h("small", {}, bytes(doc.size), !doc.isPublic && " · private")],
  short(doc.authoritativeMN),
];

/** @type {import("./api.js").Page} */
export async function search(query) {
  const q = query.get("q");
  const start = Number(query.get("start"));
  const fl = "id,title,author,pubDate,formatType,size,isPublic,authoritativeMN";
  const { response, responseHeader } = await get("/api/search", { q, "q.op": "AND", start, rows: PAGE, fl });
  return [
    h("h1", {}, `Search: ${q ?? "everything"}`),
    responseHeader.partialResults && h("p", { class: "warn" }, "The index is being rebuilt, so some objects are missing."),
    section([response.numFound, " found"],
      response.numFound ? table(["Object", "Author", "Kind", "Node"], response.docs.map(row)) : h("p", { class: "faint" }, 'Try fewer words, or a field, as in title:snow or origin:"A. Name".'),
      h("p", { class: "actions" },
        start > 0 && link("search", { q, start: Math.max(0, start - PAGE) }, "Previous"),
        start + PAGE < response.numFound && link("search", { q, start: start + PAGE }, "More"))),
  ];
}

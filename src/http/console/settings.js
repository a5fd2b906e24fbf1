// The page that shows the settings, and changes them for the whole cluster.

import { get } from "./api.js";
import { action, h, table, toned } from "./dom.js";

/** @type {(setting: {key: string, value: string, source: string}) => import("./dom.js").Content[]} */
const row = ({ key, value, source }) => [
  key,
  h("b", {}, value),
  toned(source === "live" ? "warn" : "faint", source),
  h("form", { class: "actions", "data-submit": "/api/settings" },
    h("input", { type: "hidden", name: "key", value: key }),
    h("input", { name: "value", size: 10, required: true, "aria-label": `New value of ${key}` }),
    h("button", {}, "Set"),
    source === "live" && action("Unset", "/api/settings", { key })),
];

/** @type {import("./api.js").Page} */
export async function settings() {
  return [h("h1", {}, "Settings"), h("section", {}, table(["Key", "Value", "From", "Change"], (await get("/api/settings")).map(row)))];
}

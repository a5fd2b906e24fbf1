// Builds and updates the page. Strings only ever become text nodes and attribute values, never markup.

/** @typedef {Node | string | number | false | null | undefined} Leaf */
/** @typedef {Leaf | Leaf[] | Leaf[][]} Content */

const SVG_TAGS = new Set(["svg", "rect", "polyline"]);

/**
 * @param {string} tag
 * @param {Record<string, string | number | boolean | null | undefined>} attributes
 * @param {...Content} content
 * @returns {Element}
 */
export function h(tag, attributes, ...content) {
  const element = SVG_TAGS.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value || value === 0) element.setAttribute(name, value === true ? "" : String(value));
  }
  for (const leaf of content.flat(2)) {
    if (leaf || leaf === 0) element.append(typeof leaf === "number" ? leaf.toLocaleString("en") : leaf);
  }
  return element;
}

/**
 * Changes only what differs, so that focus, selection and half-typed input outlive an update.
 * @param {Element} shown
 * @param {Element} wanted
 * @returns {void}
 */
export function morph(shown, wanted) {
  for (const { name } of [...shown.attributes]) if (!wanted.hasAttribute(name)) shown.removeAttribute(name);
  for (const { name, value } of wanted.attributes) if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  const children = [...wanted.childNodes];
  children.forEach((child, position) => {
    const old = shown.childNodes[position];
    if (!old) shown.append(child);
    else if (old.nodeName !== child.nodeName) old.replaceWith(child);
    else if (old instanceof Element && child instanceof Element) morph(old, child);
    else if (old.nodeValue !== child.nodeValue) old.nodeValue = child.nodeValue;
  });
  while (shown.childNodes.length > children.length) shown.lastChild?.remove();
}

/** @type {(title: Content, ...content: Content[]) => Element} */
export const section = (title, ...content) => h("section", {}, h("h2", {}, title), ...content);

/** @type {(headings: string[], rows: Content[][]) => Element} */
export const table = (headings, rows) =>
  h("div", { class: "scrolls" }, h("table", {},
    h("thead", {}, h("tr", {}, headings.map((text) => h("th", { scope: "col" }, text)))),
    h("tbody", {}, rows.map((cells) => h("tr", {}, cells.map((cell) => h("td", {}, cell)))))));

/** @type {(part: number, whole: number) => Element} */
export const bar = (part, whole) =>
  h("svg", { class: "bar", "aria-hidden": "true" }, h("rect", { height: "100%", width: `${Math.min(100, (100 * part) / (whole || 1))}%` }));

/** @type {(tone: string, ...content: Content[]) => Element} */
export const toned = (tone, ...content) => h("span", { class: tone }, ...content);

/**
 * A button that posts to the admin API.
 * @type {(label: string, path: string, query: import("./api.js").Query) => Element}
 */
export const action = (label, path, query) => h("button", { type: "button", "data-post": withQuery(path, query) }, label);

/** @type {(path: string, query: import("./api.js").Query) => string} */
export function withQuery(path, query) {
  const given = Object.entries(query).filter(([, value]) => value != null && value !== "");
  return given.length ? `${path}?${new URLSearchParams(given.map(([name, value]) => [name, String(value)]))}` : path;
}

/** @type {(page: string, query: import("./api.js").Query, ...content: Content[]) => Element} */
export const link = (page, query, ...content) => h("a", { href: withQuery(`#/${page}`, query) }, ...content);

/** @type {(id: string | null) => string} */
export const short = (id) => id?.replace(/^urn:node:/, "") ?? "";

/** @type {(name: string) => string} */
export const words = (name) => name.replaceAll("_", " ");

/** @type {(size: number) => string} */
export function bytes(size) {
  const step = Math.min(5, Math.floor(Math.log2(size || 1) / 10));
  return `${(size / 1024 ** step).toFixed(step ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][step]}`;
}

/** @type {(seconds: number) => string} */
export function span(seconds) {
  /** @type {[number, string][]} */
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [length, name] = units.find(([length]) => seconds >= length) ?? [1, "s"];
  return `${Math.floor(seconds / length)} ${name}`;
}

/** @type {(time: string | null) => Content} */
export function when(time) {
  if (!time) return "never";
  const ago = (Date.now() - Date.parse(time)) / 1000;
  return h("time", { datetime: time, title: time }, Math.abs(ago) < 1 ? "now" : ago > 0 ? `${span(ago)} ago` : `in ${span(-ago)}`);
}

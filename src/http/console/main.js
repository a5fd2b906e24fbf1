// Shows the page that the address names, keeps it current, and carries out its buttons and forms.

import { actors } from "./actors.js";
import { post, Refusal } from "./api.js";
import { h, morph, withQuery } from "./dom.js";
import { drain, nodes } from "./nodes.js";
import { object } from "./object.js";
import { overview } from "./overview.js";
import { problems } from "./problems.js";
import { search } from "./search.js";
import { settings } from "./settings.js";

const REFRESH_MS = 2000;
/** @type {Map<string, import("./api.js").Page>} */
const PAGES = new Map(Object.entries({ overview, nodes, drain, object, problems, actors, search, settings }));

/** @type {(selector: string) => HTMLElement} */
const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

/** @type {(element: HTMLElement, text: string) => void} */
function say(element, text) {
  element.textContent = text;
  element.hidden = !text;
}

let shownPage = "";
let latestRound = 0;
let nextRound = 0;
let outcomeEnds = 0;

/** @type {() => Promise<void>} */
async function refresh() {
  const round = ++latestRound;
  const began = Date.now();
  const [, name, query] = location.hash.match(/^#\/(\w+)\??(.*)/) ?? ["", "overview", ""];
  clearTimeout(nextRound);
  let content = null;
  let trouble = "";
  try {
    content = await (PAGES.get(name) ?? overview)(new URLSearchParams(query));
  } catch (error) {
    if (error instanceof Refusal) content = [h("section", {}, h("p", {}, error.message))];
    else trouble = "This host does not answer. What you see may be out of date.";
  }
  if (round !== latestRound) return;
  say(find("#stale"), trouble);
  if (content) show(name, h("main", {}, ...content));
  // A page that is costly to make is asked for less often.
  nextRound = setTimeout(() => document.hidden || refresh(), Math.max(REFRESH_MS, 5 * (Date.now() - began)));
}

/** @type {(name: string, main: Element) => void} */
function show(name, main) {
  if (name !== shownPage) find("main").replaceChildren();
  shownPage = name;
  morph(find("main"), main);
  document.title = `${main.querySelector("h1")?.textContent ?? name} · d1cn`;
  for (const tab of document.querySelectorAll("nav a")) {
    tab.ariaCurrent = tab.getAttribute("href") === `#/${name}` ? "page" : null;
  }
}

/** @type {(url: string) => Promise<void>} */
async function act(url) {
  say(find("#outcome"), (await post(url).catch((error) => error)).message);
  clearTimeout(outcomeEnds);
  outcomeEnds = setTimeout(() => say(find("#outcome"), ""), 8000);
  await refresh();
}

document.addEventListener("click", ({ target }) => {
  if (target instanceof HTMLElement && target.dataset.post) act(target.dataset.post);
});

document.addEventListener("submit", (event) => {
  event.preventDefault();
  const form = /** @type {HTMLFormElement} */ (event.target);
  const fields = Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value)]));
  if (form.dataset.submit) act(withQuery(form.dataset.submit, fields));
  else location.hash = withQuery(`#/${form.dataset.page ?? "object"}`, fields);
});

addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", refresh);
refresh();

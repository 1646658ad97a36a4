// The search box, whose text is the URL's `q`, and the selectors that narrow a search.

import { adjust, here } from "../address.js";
import { h } from "../dom.js";

const TYPING_MS = 150;

/** The `by` that stands for the metric's name. */
export const METRIC = "__name__";

export const searchText = () => here().parameters.q?.trim();

/** A search box. A change clears the URL's `cursors`, and calls `onChange`. */
export function searchBox(label, onChange, cursors = []) {
  let timer;
  const oninput = () => {
    adjust({ q: input.value, ...Object.fromEntries(cursors.map((name) => [name, null])) });
    clearTimeout(timer);
    timer = setTimeout(onChange, TYPING_MS);
  };
  const input = h("input.search", {
    type: "search",
    value: here().parameters.q,
    maxlength: 1000,
    placeholder: 'A word, name* or name{label="x"}',
    spellcheck: "false",
    autocapitalize: "off",
    "aria-keyshortcuts": "/",
    "aria-label": label,
    oninput,
  });
  return input;
}

/** A selector for the series that have `labels`. A null value selects those that lack the label. */
export function selector(labels, metric = "") {
  const quoted = (text) => `"${text.replace(/["\\]/g, "\\$&")}"`;
  const matcher = ([name, value]) =>
    `${/^[\w.-]+$/.test(name) ? name : quoted(name)}=${quoted(value ?? "")}`;
  const isPlain = /^[\w.:-]*$/.test(metric);
  const matchers = Object.entries({ ...(!isPlain && { [METRIC]: metric }), ...labels });
  const name = isPlain ? metric : "";
  return name || matchers.length ? `${name}{${matchers.map(matcher).join(", ")}}` : "";
}

/** The present search, narrowed to one group. */
export function narrowedTo(by, value) {
  const term = selector({ [by]: value });
  const text = searchText() ?? "";
  return text.includes(term) ? text : `${text} ${term}`.trim();
}

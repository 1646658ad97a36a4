// The small parts that every view is made of.

import { seriesLink } from "../address.js";
import { remove } from "../api.js";
import { h, toast } from "../dom.js";
import { humanize } from "../format.js";
import { formatAgo, formatTime, iso } from "../time.js";

/** A card with a heading, and controls beside it. */
export function card(title, controls, ...content) {
  const head = h("div.row.apart.card-head", h("h2", title), controls);
  return h("section.card.stack.tight", { "aria-label": title }, head, content);
}

/** What stands in the place of content: an empty state, or with a tone good or bad news. */
export function state(title, text, { tone, action } = {}) {
  const classes = tone ? `.${tone}` : "";
  return h(`div.state${classes}`, title && h("strong", title), text && h("p", text), action);
}

export function errorState(error, action) {
  const title = error.status === 404 ? "Not found" : "This cannot be shown";
  const text = sentence(error.message);
  const retried = error.status === 0 || error.status >= 500;
  return state(title, retried ? `${text} Trying again…` : text, {
    tone: retried && "critical",
    action,
  });
}

/** A message with a full stop, and with a capital unless it begins with a name such as `a_b`. */
export function sentence(text) {
  const start = /^[a-z]+( |$)/.test(text) ? text.charAt(0).toUpperCase() : text.charAt(0);
  return start + text.slice(1) + (/[.?!]$/.test(text) ? "" : ".");
}

/** A warning that an answer lacks shards, if it does. */
export function partialNote({ missing_shards: missing = [] }) {
  return (
    missing.length > 0 && h("p.note.warning", `Incomplete: no answer from ${shardNames(missing)}.`)
  );
}

export const shardNames = (shards) =>
  `${shards.length > 1 ? "shards" : "shard"} ${shards.join(", ")}`;

/** `tone` is a severity, "good" or "plain". */
export const badge = (text, tone) => h(`span.badge.${tone}`, humanize(text));

export const labelChips = (labels) =>
  Object.entries(labels ?? {}).map(([name, value]) => [
    " ",
    h("span.label", `${name}=`, h("b", value)),
  ]);

export const seriesName = ({ metric, labels }) =>
  h("span.name", h("span.metric", metric), labelChips(labels));

export const seriesAnchor = (series, parameters) =>
  h("a", { href: seriesLink(series, parameters) }, seriesName(series));

export const moment = (time, options) =>
  h("time", { datetime: iso(time), title: iso(time) }, formatTime(time, options));

export const ago = (time) =>
  h("time", { datetime: iso(time), title: formatTime(time) }, formatAgo(time));

/** An item of a "ul.list": its title, something small beside that, and a line under both. */
export const listItem = (title, aside, text) =>
  h("li", h("div", title), h("small", aside), text ? h("p.muted", text) : null);

/** Short facts in one line. Those that are false are left out. */
export const inLine = (...facts) =>
  facts.filter(Boolean).map((fact, index) => [index > 0 && " · ", fact]);

/** Figures side by side, from pairs of a name and a value. */
export function figures(pairs, { small = false } = {}) {
  const items = pairs
    .filter(Boolean)
    .map(([name, value]) => h("div", h("dt", name), h("dd", value)));
  return h(small ? "dl.figures.small" : "dl.figures", items);
}

/**
 * A table. A column is `[heading, cell(row), classes]`. On a phone, a table that `stacks` shows
 * each row as a block.
 */
export function table(columns, rows, { stacks = false } = {}) {
  const shown = columns.filter(Boolean);
  const heading = ([title, , classes = ""]) =>
    h(`th${classes}`, { scope: "col" }, title || h("span.unseen", "Actions"));
  const line = (row) =>
    h(
      "tr",
      shown.map(([title, cell, classes = ""]) =>
        h(`td${classes}`, { "data-title": title }, cell(row)),
      ),
    );
  const body = h("tbody", rows.map(line));
  return h(
    "div.scroll",
    h(stacks ? "table.stacks" : "table", h("thead", h("tr", shown.map(heading))), body),
  );
}

/** A select. `choices` are pairs of a value and its text. */
export function select(properties, choices, chosen) {
  const option = ([value, text]) => h("option", { value, selected: value === chosen }, text);
  return h("select", properties, choices.map(option));
}

/** A button that asks, and then deletes through the API. */
export function deleteButton(what, path, parameters, text = "Delete") {
  const onclick = async () => {
    if (!confirm(`Delete ${what}?`)) return;
    try {
      await remove(path, parameters);
      toast("Deleted. It will be gone in a moment.");
    } catch (error) {
      toast(sentence(error.message));
    }
  };
  return h("button.quiet.changes", { onclick, title: `Delete ${what}` }, text);
}

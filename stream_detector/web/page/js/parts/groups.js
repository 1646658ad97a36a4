// Counts by a label's value. The server counts all that fits a filter, not only the rows shown.

import { h } from "../dom.js";
import { formatFactor, plural } from "../format.js";
import { labelChips, select, table } from "./basics.js";
import { METRIC } from "./search.js";

/** A menu of the `labels` that the server found. `first` is a choice to put before them. */
export function groupMenu(title, { labels }, chosen, onChoose, first) {
  const names = [...new Set([METRIC, ...labels, chosen])].filter((n) => n && n !== first?.[0]);
  const choices = names.map((name) => [name, name === METRIC ? "Metric" : name]);
  const onchange = (event) => onChoose(event.target.value);
  return h("label.row", title, select({ onchange }, first ? [first, ...choices] : choices, chosen));
}

export const groupName = (by, value) =>
  by === METRIC ? h("span.name", value) : value === null ? `No ${by}` : labelChips({ [by]: value });

/** The largest groups, each linked to `hrefOf(group)`. `counted` names what they count. */
export function groupTable({ by, groups, total }, counted, hrefOf) {
  const most = Math.max(...groups.map((group) => group.series));
  const series = (group) => [
    group.series.toLocaleString("en"),
    h("meter.critical", { value: group.series, max: most, "aria-hidden": "true" }),
  ];
  const columns = [
    ["Group", (group) => h("a", { href: hrefOf(group) }, groupName(by, group.value))],
    ["Series", series, ".number"],
    [counted, (group) => group.count.toLocaleString("en"), ".number"],
    ["Highest significance", (group) => formatFactor(group.significance), ".number.wide-only"],
  ];
  return h(
    "section.stack.tight",
    { "aria-label": "Groups" },
    table(columns, groups),
    total > groups.length &&
      h("small", `The largest ${groups.length} of ${plural(total, "group")}.`),
  );
}

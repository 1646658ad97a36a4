// The histogram of anomalies, the sensitivity slider, and the list for a chosen period.

import { adjust, here, incidentLink, seriesLink } from "../address.js";
import { get } from "../api.js";
import { bars } from "../chart/bars.js";
import { legend } from "../chart/curve.js";
import { fill, h } from "../dom.js";
import {
  formatChange,
  formatFactor,
  formatNumber,
  formatRange,
  formatSeries,
  plural,
} from "../format.js";
import { region } from "../live.js";
import { DAY, HOUR, MINUTE, SECOND, formatSpan, hasSeconds, ms, zone } from "../time.js";
import { groupRow, inLine, labelChips, moment, select, seriesAnchor, table } from "./basics.js";
import { spanParameters } from "./range.js";
import { saveButton } from "./saved-views.js";

// The slider's stops, from the least sensitive to the most.
const SIGNIFICANCES = [10, 7, 5, 4, 3, 2.5, 2, 1.75, 1.5, 1.25, 1];
const MOST_BARS = 70;
const WIDTHS = [1, 5, 15, 30]
  .flatMap((n) => [n * SECOND, n * MINUTE])
  .concat(HOUR, 3 * HOUR, 6 * HOUR)
  .sort((a, b) => a - b);
const FIRST_ROWS = 8;
// For a chosen period, or to be grouped.
const ASKED_ROWS = 50;
const MOST_ROWS = 1000;
const KINDS = [
  ["Automatic", "automatic", false],
  ["Rule-based", "rule_based", true],
];
// A grouping by a label is this and the label's name, since a label may be called "metric".
const BY_LABEL = "label:";

/** The least significance that the slider lets through, or null for all. */
export const leastSignificance = () =>
  here().parameters.min > 1 ? Number(here().parameters.min) : null;

/** The bars of the histogram over a span. */
export async function loadBars(scope, span, width = null) {
  const length = span[1] - span[0];
  width ??= WIDTHS.find((candidate) => length / candidate <= MOST_BARS);
  const period =
    length <= MOST_BARS * DAY ? "day" : length <= 7 * MOST_BARS * DAY ? "week" : "month";
  const size = width ? { width: `${width}ms` } : { period, timezone: zone() };
  const filter = { ...scope, ...spanParameters(span), min_significance: leastSignificance() };
  return (await get("anomalies/histogram", { ...filter, ...size })).bars;
}

/**
 * The panel. Its owner loads the bars and calls `show(scope, span, bars)`, and does so again when
 * `onChange` is called. `controls` go beside the slider.
 */
export function anomalyPanel({ height, onChange, controls }) {
  let shown = null;
  let extraRows = 0;
  const rows = () =>
    (chosenSpan() || here().parameters.group ? ASKED_ROWS : FIRST_ROWS) + extraRows;
  const draw = () => {
    const emptyText = leastSignificance()
      ? "No anomalies at this sensitivity"
      : "No anomalies in this period";
    chart.show({ ...shown, chosen: chosenSpan(), emptyText });
    return list.refresh();
  };
  const choose = (span) => {
    const isSame = span?.join() === chosenSpan()?.join();
    adjust({ bar: span && !isSame ? Object.values(spanParameters(span)).join("/") : null });
    extraRows = 0;
    if (shown) draw();
  };
  const more = () => {
    extraRows = Math.min(rows() * 4, MOST_ROWS - ASKED_ROWS);
    list.refresh();
  };
  const regroup = (event) => {
    adjust({ group: event.target.value });
    list.refresh();
  };
  const chart = bars({ height, onChoose: choose });
  const list = region(
    () => shown && loadLists(shown, rows()),
    (lists) =>
      lists &&
      renderLists(lists, { choose, regroup, more: extraRows < MOST_ROWS - ASKED_ROWS && more }),
    { placeholder: null, live: false },
  );
  const key = legend(["automatic", "Automatic"], ["rule-based", "Rule-based"]);
  return {
    chart,
    element: h(
      "div.stack.tight",
      h("div.row.apart", h("div.row", slider(onChange), controls), key),
      list,
    ),
    show(scope, span, found) {
      shown = { scope, span, bars: found };
      return draw();
    },
  };
}

function chosenSpan() {
  const span = here().parameters.bar?.split("/").map(ms);
  return span && span[0] < span[1] ? span : null;
}

function slider(onChange) {
  const output = h("output");
  const describe = () => {
    const text = leastSignificance() ? `Significance ≥ ${leastSignificance()}×` : "All anomalies";
    input.setAttribute("aria-valuetext", fill(output, text).textContent);
  };
  const oninput = () => {
    adjust({ min: SIGNIFICANCES[input.value] > 1 ? SIGNIFICANCES[input.value] : null });
    describe();
    onChange();
  };
  const value = SIGNIFICANCES.findIndex((stop) => stop <= (leastSignificance() ?? 1));
  const input = h("input", {
    type: "range",
    min: 0,
    max: SIGNIFICANCES.length - 1,
    value,
    oninput,
  });
  describe();
  return h("div.row.sensitivity", h("label.row", "Sensitivity", input), output);
}

async function loadLists({ scope, span, bars: found }, limit) {
  const chosen = chosenSpan();
  const [start, end] = chosen ?? span;
  const inside = found.filter((bar) => ms(bar.end) > start && ms(bar.start) < end);
  const filter = {
    ...scope,
    ...spanParameters([start, end]),
    min_significance: leastSignificance(),
    limit,
  };
  const load = async ([title, counted, rule_based]) => {
    const { anomalies, next } = await get("anomalies", { ...filter, rule_based });
    const total = next ? inside.reduce((sum, bar) => sum + bar[counted], 0) : anomalies.length;
    return { title, anomalies, total: Math.max(total, anomalies.length) };
  };
  return {
    chosen,
    group: here().parameters.group ?? "",
    kinds: await Promise.all(KINDS.map(load)),
  };
}

function renderLists({ chosen, group, kinds }, { choose, regroup, more }) {
  const all = kinds.flatMap((kind) => kind.anomalies);
  if (!all.length && !chosen) return null;
  const names = new Set(
    all.flatMap((anomaly) => Object.keys(anomaly.labels)).map((name) => BY_LABEL + name),
  );
  if (group.startsWith(BY_LABEL)) names.add(group);
  const groupings = [
    ["", "Nothing"],
    ["metric", "Metric"],
    ...[...names].sort().map((name) => [name, name.slice(BY_LABEL.length)]),
  ];
  const heading = h(
    "div.row",
    h("h3", chosen ? `Anomalies, ${formatSpan(...chosen)}` : "Latest anomalies"),
    chosen
      ? h("button.quiet", { onclick: () => choose(null) }, "Clear")
      : h("small", "Click a bar to list its period."),
  );
  return [
    h(
      "div.row.apart.divided",
      heading,
      h("label.row", "Group by", select({ onchange: regroup }, groupings, group)),
    ),
    !all.length && h("p.muted", "None in this period."),
    kinds.filter((kind) => kind.anomalies.length).map((kind) => renderKind(kind, group, more)),
  ];
}

function renderKind({ title, anomalies, total }, group, more) {
  const count =
    anomalies.length < total
      ? `the latest ${anomalies.length} of ${formatNumber(total)}`
      : formatNumber(total);
  const seconds = anomalies.some((anomaly) => hasSeconds(anomaly.timestamp));
  const columns = [
    [
      "Time",
      (a) =>
        h(
          "a",
          { href: incidentLink(a.incident), title: a.reason },
          moment(a.timestamp, { seconds }),
        ),
    ],
    [
      "Series",
      (a) => [
        seriesAnchor(a, { at: a.timestamp }),
        " ",
        h("small", inLine(a.granularity && `whole ${a.granularity}`, a.rule)),
      ],
    ],
    ["Value", (a) => (a.value === null ? "silent" : formatNumber(a.value)), ".number"],
    ["Expected range", formatRange, ".number"],
    ["Change", (a) => formatChange(a.value, a.expected), ".number"],
    ["Significance", (a) => formatFactor(a.significance), ".number"],
    [
      "",
      (a) => saveButton(() => [formatSeries(a), seriesLink(a)], { quiet: true }),
      ".number.wide-only",
    ],
  ];
  return h(
    "section.stack.tight.anomalies",
    { "aria-label": `${title} anomalies` },
    h(
      "div.row",
      h("h4", title),
      h("small", count),
      more && anomalies.length < total && h("button.quiet", { onclick: more }, "Show more"),
    ),
    table(columns, grouped(anomalies, group), { stacks: true }),
  );
}

/** The anomalies under a heading for each group, the largest first. */
function grouped(anomalies, group) {
  if (!group) return anomalies;
  const label = group.startsWith(BY_LABEL) ? group.slice(BY_LABEL.length) : null;
  const groups = Map.groupBy(anomalies, (anomaly) =>
    label === null ? anomaly.metric : anomaly.labels[label],
  );
  const title = (value) =>
    label === null ? value : value === undefined ? `No ${label}` : labelChips({ [label]: value });
  return [...groups]
    .sort((a, b) => b[1].length - a[1].length)
    .flatMap(([value, members]) => [
      groupRow(title(value), h("small", ` ${plural(members.length, "anomaly", "anomalies")}`)),
      ...members,
    ]);
}

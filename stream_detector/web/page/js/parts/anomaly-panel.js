// The histogram of anomalies and the list for a chosen period.

import { adjust, here, incidentLink, link, seriesLink } from "../address.js";
import { get } from "../api.js";
import { bars } from "../chart/bars.js";
import { legend } from "../chart/curve.js";
import { fill, h } from "../dom.js";
import { formatChange, formatFactor, formatNumber, formatRange, formatSeries } from "../format.js";
import { region } from "../live.js";
import { DAY, HOUR, MINUTE, SECOND, formatSpan, hasSeconds, ms, zone } from "../time.js";
import { inLine, moment, select, seriesAnchor, table } from "./basics.js";
import { groupMenu, groupTable } from "./groups.js";
import { spanParameters } from "./range.js";
import { keepSpan, spanHere } from "./ranking.js";
import { saveButton } from "./saved-views.js";
import { METRIC, narrowedTo } from "./search.js";

const SIGNIFICANCES = [1.5, 2, 3, 5, 10];
const MOST_BARS = 70;
const WIDTHS = [1, 5, 15, 30]
  .flatMap((n) => [n * SECOND, n * MINUTE])
  .concat(HOUR, 3 * HOUR, 6 * HOUR)
  .sort((a, b) => a - b);
const FIRST_ROWS = 8;
const GROUPS = 12;
// For a chosen period.
const ASKED_ROWS = 50;
const MOST_ROWS = 1000;
const KINDS = [
  ["Automatic", "automatic", false],
  ["Rule-based", "rule_based", true],
];
// In the URL, a grouping by a label is this and the label's name, since a label may be called "metric".
const BY_LABEL = "label:";

/** The least significance that the filter lets through, or null for all. */
const leastSignificance = () => (here().parameters.min > 1 ? Number(here().parameters.min) : null);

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
 * the URL's `min` changes. `controls` go above the list.
 */
export function anomalyPanel({ height, controls }) {
  let shown = null;
  let extraRows = 0;
  const rows = () => (chosenSpan() ? ASKED_ROWS : FIRST_ROWS) + extraRows;
  const draw = () => {
    const emptyText = leastSignificance()
      ? "No anomalies of this significance"
      : "No anomalies in this period";
    chart.show({ ...shown, chosen: chosenSpan(), emptyText });
    return list.refresh();
  };
  const choose = (span) => {
    const isSame = span?.join() === chosenSpan()?.join();
    keepSpan("bar", isSame ? null : span);
    extraRows = 0;
    if (shown) draw();
  };
  const more = () => {
    extraRows = Math.min(rows() * 4, MOST_ROWS - ASKED_ROWS);
    list.refresh();
  };
  const regroup = (by) => {
    adjust({ group: by === METRIC ? "metric" : by && BY_LABEL + by });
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
    element: h("div.stack.tight", h("div.row.apart", h("div.row", controls), key), list),
    show(scope, span, found) {
      shown = { scope, span, bars: found };
      return draw();
    },
  };
}

const chosenSpan = () => spanHere("bar");

/** The label to group by, if any. */
function groupedBy() {
  const { group = "" } = here().parameters;
  return group === "metric" ? METRIC : group.slice(BY_LABEL.length);
}

/** A menu for the URL's `min`. */
export function significanceFilter(onChange) {
  const onchange = (event) => {
    adjust({ min: event.target.value });
    onChange();
  };
  const stops = [...new Set([...SIGNIFICANCES, leastSignificance()])].filter(Boolean);
  const choices = [
    ["", "All anomalies"],
    ...stops.map((stop) => [stop, `Significance ≥ ${stop}×`]),
  ];
  return select({ onchange, "aria-label": "Least significance" }, choices, leastSignificance());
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
  const by = groupedBy();
  const [groups, ...kinds] = await Promise.all([
    by && get("anomalies/groups", { ...filter, by, limit: GROUPS }),
    ...KINDS.map(load),
  ]);
  const listed = { ...scope, ...spanParameters([start, end]), min: leastSignificance() };
  return { chosen, by, groups, kinds, listed };
}

function renderLists({ chosen, by, groups, kinds, listed }, { choose, regroup, more }) {
  const all = kinds.flatMap((kind) => kind.anomalies);
  if (!all.length && !chosen) return null;
  const labels = all.flatMap((anomaly) => Object.keys(anomaly.labels));
  const narrowed = ({ value }) => link("/anomalies", { ...listed, q: narrowedTo(by, value) });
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
      groupMenu("Group by", groups || { labels }, by, regroup, ["", "Nothing"]),
    ),
    !all.length && h("p.muted", "None in this period."),
    Boolean(by) && all.length > 0 && groupTable(groups, "Anomalies", narrowed),
    kinds.filter((kind) => kind.anomalies.length).map((kind) => renderKind(kind, more)),
  ];
}

function renderKind({ title, anomalies, total }, more) {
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
    table(columns, anomalies, { stacks: true }),
  );
}

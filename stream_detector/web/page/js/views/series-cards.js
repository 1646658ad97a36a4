// Under a series' curve: its slices, its models, its incidents and its notices.

import { link, seriesLink } from "../address.js";
import { get } from "../api.js";
import { h } from "../dom.js";
import { formatFactor, formatNumber, humanize, plural } from "../format.js";
import { region } from "../live.js";
import {
  ago,
  card,
  deleteButton,
  figures,
  labelChips,
  listItem,
  seriesName,
  state as emptyState,
  table,
} from "../parts/basics.js";
import { incidentList } from "../parts/incidents.js";
import { noticeList } from "../parts/notices.js";
import { cursor, pager } from "../parts/pager.js";
import { seriesTable } from "../parts/series-table.js";

const ROWS = 6;
const SLICES = 12;
const ORIGINS = {
  learned: "Learned",
  operator: "Added by hand",
  special_day: "Calendar",
  event: "Recurring event",
};

/** The cards. Their `follow` method takes the series' latest state. */
export function seriesCards(series, first) {
  let state = first;
  const models = region(() => state, renderModels, { live: false });
  const specials = region(
    () => state.special_models,
    (found) => renderSpecials(series, found),
    { live: false },
  );
  const add = h(
    "a.button.changes",
    { href: link("/special-models/new", series) },
    "Add special model",
  );
  const reset = deleteButton(`all that ${series.metric} has learned`, "models", series, "Reset");
  const own = { ...series, exact: true, limit: ROWS };
  const element = h(
    "div.columns",
    h(
      "div.stack",
      first.is_aggregate && slices(series),
      pagedCard("Incidents", "incidents", own, incidentList),
      pagedCard("Notices", "notices", own, noticeList),
    ),
    h("div.stack", card("Special models", add, specials), card("Models", reset, models)),
  );
  const follow = (next) => {
    state = next;
    models.refresh();
    specials.refresh();
  };
  return Object.assign(element, { follow });
}

function pagedCard(title, name, filter, renderList) {
  const render = (page) => [
    page[name].length
      ? renderList(page[name], { named: false })
      : emptyState(null, `No ${name} so far.`),
    pager(name, page.next, list.refresh),
  ];
  const list = region(() => get(name, { ...filter, after: cursor(name) }), render);
  return card(title, null, list);
}

function slices(series) {
  const suggestion = ({ series: slice, slice: labels, timestamp, reason }) =>
    listItem(
      h("a", { href: seriesLink(slice, { at: timestamp }) }, "Look at", labelChips(labels)),
      ago(timestamp),
      reason,
    );
  const render = ({ slices: found, suggestions, total }) => [
    suggestions.length > 0 && [
      h("h3", "Drill-down suggestions"),
      h("ul.list", suggestions.slice(0, 3).map(suggestion)),
    ],
    seriesTable(found, {
      title: "Slice",
      name: (one) => seriesName({ metric: one.metric, labels: one.slice }),
      seen: false,
    }),
    total > found.length &&
      h(
        "small",
        `The ${found.length} most unusual of ${plural(total, "slice")}. `,
        h("a", { href: link("/", { q: found[0].metric }) }, "Search them all"),
      ),
  ];
  return card(
    "Slices",
    null,
    region(() => get("slices", { ...series, limit: SLICES }), render),
  );
}

function renderModels({ warming_up, models, form, weights, tolerance, timezone, holidays }) {
  if (warming_up) return emptyState(null, "The models are still warming up.");
  const smoothing = Object.entries(weights).map(
    ([name, weight]) => `${name} ${formatNumber(weight)}`,
  );
  return [
    table(
      [
        ["Model, best first", (model) => humanize(model.name)],
        ["Recent error", (model) => `±${formatNumber(model.error)}`, ".number"],
      ],
      models,
    ),
    figures(
      [
        ["Form", humanize(form)],
        ["Tolerance", formatFactor(tolerance)],
        ["Time zone", timezone],
        ["Holidays", holidays ?? "None"],
        ["Smoothing", smoothing.join(", ")],
      ],
      { small: true },
    ),
  ];
}

function renderSpecials(series, specials) {
  if (!specials.length)
    return emptyState(null, "None. One is made when anomalies recur on a schedule.");
  return table(
    [
      ["When", (model) => model.name],
      ["Origin", (model) => ORIGINS[model.origin] ?? model.origin],
      ["Seen", (model) => plural(model.occurrences, "time"), ".number"],
      [
        "",
        ({ name }) =>
          deleteButton(`the special model “${name}”`, "special-models", { ...series, name }),
        ".number",
      ],
    ],
    specials,
  );
}

// The first view: open situations, worst first; then the search; then what is recent.

import { link, situationLink } from "../address.js";
import { get } from "../api.js";
import { curve } from "../chart/curve.js";
import { loadHistories } from "../chart/stack.js";
import { h, refill } from "../dom.js";
import { formatSeries, plural } from "../format.js";
import { keepFresh, latestOnly, region } from "../live.js";
import { ago, badge, card, inLine, partialNote, seriesName, state } from "../parts/basics.js";
import { verdictBadge } from "../parts/feedback.js";
import { incidentList, ruleNames } from "../parts/incidents.js";
import { noticeList } from "../parts/notices.js";
import { cursor, pager } from "../parts/pager.js";
import { savedViews } from "../parts/saved-views.js";
import { searchBox, searchText } from "../parts/search.js";
import { seriesTable } from "../parts/series-table.js";
import {
  countSeries,
  loadSpan,
  memberHighlight,
  situationList,
  situationName,
  variedFirst,
} from "../parts/situations.js";

const SITUATIONS_PER_PAGE = 6;
const SERIES_PER_PAGE = 8;
const RECENT = 5;
const SMALL_CHARTS = 3;
const SMALL_POINTS = 150;

export function overview() {
  const [series, incidents] = [seriesRegion(), incidentsRegion()];
  const refresh = () => [series.refresh(), incidents.refresh()];
  const search = searchBox("Search series and incidents", refresh, ["series"]);
  search.addEventListener("keydown", (event) => {
    if (event.key !== "ArrowDown") return;
    event.preventDefault();
    series.querySelector("a")?.focus();
  });
  const resolved = () => ({ status: "resolved", after: cursor("resolved") });
  const noNotices = "Learned schedules, suggestions and feedback appear here.";
  return h(
    "div.stack",
    h("h1.unseen", "Situations"),
    savedViews(),
    openSituations(),
    card("Series", search, series),
    h(
      "div.columns",
      card("Open incidents", null, incidents),
      h(
        "div.stack",
        recent("Resolved situations", "situations", resolved, situationList, "None so far."),
        recent("Notices", "notices", () => ({ after: cursor("notices") }), noticeList, noNotices),
      ),
    ),
  );
}

function openSituations() {
  const total = h("span.muted");
  let charts = new Map();
  const load = () =>
    get("situations", { status: "firing", limit: SITUATIONS_PER_PAGE, after: cursor("open") });
  const render = ({ situations, firing, next, missing_shards }) => {
    refill(total, firing > 1 && `${firing.toLocaleString("en")}, worst first`);
    const kept = charts;
    charts = new Map();
    const chartsOf = (situation) => {
      const members = variedFirst(situation.members).slice(0, SMALL_CHARTS);
      const key = JSON.stringify([situation.situation, members.map(formatSeries)]);
      charts.set(key, kept.get(key) ?? smallCharts(situation, members));
      return charts.get(key);
    };
    return [
      situations.map((situation) => situationCard(situation, chartsOf(situation))),
      !firing && h("div.card", quiet(missing_shards)),
      pager("open", next, list.refresh),
    ];
  };
  const list = region(load, render);
  return h(
    "section.stack.tight",
    { "aria-label": "Open situations" },
    h("div.row", h("h2", "Open situations"), total),
    list,
  );
}

function quiet(missing) {
  if (missing.length) {
    const text = "Some shards are not being watched, so there may be more to know.";
    return state("No open situations are known", text, { tone: "warning" });
  }
  const text = "A situation is one fault, across any number of series, that is worth a page.";
  return state("No open situations", text, { tone: "good" });
}

function situationCard(situation, charts) {
  const { severity, started_at, events, verdict } = situation;
  const facts = inLine(
    ["Started ", ago(started_at)],
    ruleNames(situation),
    events.length > 0 && `after “${events[0].title || events[0].kind}”`,
  );
  const title = h("a", { href: situationLink(situation.situation) }, situationName(situation));
  return h(
    `article.card.situation.${severity}`,
    h(
      "div.stack",
      h("h3", badge(severity, severity), " ", title, " ", verdictBadge(verdict)),
      h("p", situation.reason),
      h("small", facts),
    ),
    charts,
  );
}

function smallCharts(situation, members) {
  const charts = members.map((member) =>
    curve({ height: 60, label: `Values of ${formatSeries(member)}`, detailed: false }),
  );
  const load = async () => {
    const times = await loadSpan({ ...situation, members });
    return { times, histories: await loadHistories(members, times.span, SMALL_POINTS) };
  };
  const show = ({ times, histories }) =>
    charts.forEach((chart, index) => {
      const highlight = memberHighlight(members[index], times);
      chart.show({ ...histories[index], span: times.span, highlight });
    });
  const fail = () => charts.forEach((chart) => chart.span || chart.setMessage("No chart"));
  const figure = (member, index) => h("figure", h("figcaption", seriesName(member)), charts[index]);
  return keepFresh(h("div.small-charts", members.map(figure)), latestOnly(load, show, fail));
}

function seriesRegion() {
  const load = async () => {
    const q = searchText();
    const page = await get("series", { q, limit: SERIES_PER_PAGE, after: cursor("series") });
    return { ...page, q, topics: page.total || q ? null : (await get("status")).topics };
  };
  const render = (page) => {
    if (!page.total) return [partialNote(page), nothingFound(page)];
    const count = h("small", countSeries(page.total), Boolean(page.q) && " found");
    const foot = h("div.row.apart", count, pager("series", page.next, list.refresh));
    return [partialNote(page), seriesTable(page.series), foot];
  };
  const list = region(load, render);
  return list;
}

function nothingFound({ q, topics, missing_shards }) {
  if (q) return state("No series fits this search", "Every word and every selector must fit.");
  if (missing_shards.length) return null;
  const how = [
    "Send values to a Kafka topic that matches ",
    h("code", topics),
    ", or to ",
    h("code", "POST /api/v1/values"),
    ".",
  ];
  return state("No series yet", how);
}

function incidentsRegion() {
  const load = () => get("incidents", { status: "firing", q: searchText(), limit: RECENT });
  const render = ({ incidents, firing }) => {
    const q = searchText();
    const all = `${plural(firing, "open incident")}${q ? " found" : ""}: list and group them`;
    return firing
      ? [incidentList(incidents), h("a", { href: link("/incidents", { q }) }, all)]
      : state(null, q ? "None fit this search." : "None.");
  };
  return region(load, render);
}

function recent(title, route, filter, renderList, whenEmpty) {
  const name = route === "situations" ? "resolved" : route;
  const render = (page) => [
    page[route].length ? renderList(page[route]) : state(null, whenEmpty),
    pager(name, page.next, list.refresh),
  ];
  const list = region(() => get(route, { ...filter(), limit: RECENT }), render);
  return card(title, null, list);
}

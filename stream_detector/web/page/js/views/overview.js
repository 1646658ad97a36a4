// The first view: open incidents, worst first; then the search over series; then what is recent.

import { adjust, here, incidentLink } from "../address.js";
import { get } from "../api.js";
import { curve } from "../chart/curve.js";
import { h, refill } from "../dom.js";
import { formatFactor, plural } from "../format.js";
import { keepFresh, latestOnly, region } from "../live.js";
import {
  ago,
  badge,
  card,
  inLine,
  partialNote,
  sentence,
  seriesName,
  state,
} from "../parts/basics.js";
import { incidentList, loadSurroundings, ruleNames } from "../parts/incidents.js";
import { noticeList } from "../parts/notices.js";
import { cursor, pager } from "../parts/pager.js";
import { savedViews } from "../parts/saved-views.js";
import { seriesTable } from "../parts/series-table.js";

const INCIDENTS_PER_PAGE = 8;
const SERIES_PER_PAGE = 12;
const RECENT = 6;
const TYPING_MS = 120;

export function overview() {
  return h(
    "div.stack",
    h("h1.unseen", "Overview"),
    savedViews(),
    openIncidents(),
    seriesSearch(),
    h("div.columns", recentlyResolved(), recentNotices()),
  );
}

function openIncidents() {
  const total = h("span.muted");
  let charts = new Map();
  const load = () =>
    get("incidents", { status: "firing", limit: INCIDENTS_PER_PAGE, after: cursor("incidents") });
  const render = ({ incidents, firing, next, missing_shards }) => {
    refill(total, firing > 1 && `${firing.toLocaleString("en")}, worst first`);
    charts = new Map(incidents.map((one) => [one.id, charts.get(one.id) ?? smallChart(one)]));
    return [
      incidents.map((incident) => incidentCard(incident, charts.get(incident.id))),
      !firing && h("div.card", quiet(missing_shards)),
      pager("incidents", next, list.refresh),
    ];
  };
  const list = region(load, render);
  return h(
    "section.stack.tight",
    { "aria-label": "Open incidents" },
    h("div.row", h("h2", "Open incidents"), total),
    list,
  );
}

function quiet(missing) {
  if (!missing.length)
    return state("No open incidents", "New ones appear here as they happen.", { tone: "good" });
  return state(
    "No open incidents are known",
    "Some shards are not being watched, so there may be more to know.",
    { tone: "warning" },
  );
}

function incidentCard(incident, chart) {
  const isScored = incident.value !== null && incident.significance > 1;
  const facts = inLine(
    ["Started ", ago(incident.started_at)],
    isScored && `${formatFactor(incident.significance)} the threshold`,
    ruleNames(incident),
  );
  const title = h("a", { href: incidentLink(incident.id) }, seriesName(incident));
  return h(
    `article.card.incident.${incident.severity}`,
    h(
      "div.stack",
      h("h3", badge(incident.severity, incident.severity), " ", title),
      h("p", sentence(incident.reason)),
      h("small", facts),
    ),
    chart,
  );
}

function smallChart(incident) {
  const chart = curve({
    height: 76,
    label: `${incident.metric} around the incident`,
    detailed: false,
  });
  const fail = () => chart.span || chart.say("No chart");
  return keepFresh(
    chart,
    latestOnly(
      () => loadSurroundings(incident, 300),
      (data) => chart.show(data),
      fail,
    ),
  );
}

function seriesSearch() {
  let timer;
  const oninput = () => {
    adjust({ q: input.value, series: null });
    clearTimeout(timer);
    timer = setTimeout(list.refresh, TYPING_MS);
  };
  const onkeydown = (event) =>
    event.key === "ArrowDown" && (event.preventDefault(), list.querySelector("a")?.focus());
  const input = h("input.search", {
    type: "search",
    value: here().parameters.q,
    maxlength: 200,
    placeholder: "Search by metric or label",
    "aria-keyshortcuts": "/",
    "aria-label": "Search series",
    oninput,
    onkeydown,
  });
  const load = async () => {
    const q = input.value.trim();
    const page = await get("series", { q, limit: SERIES_PER_PAGE, after: cursor("series") });
    return { ...page, q, topics: page.total || q ? null : (await get("status")).topics };
  };
  const render = (page) => {
    if (!page.total) return [partialNote(page), nothingFound(page)];
    const count = h("small", plural(page.total, "series", "series"), page.q && " found");
    const foot = h("div.row.apart", count, pager("series", page.next, list.refresh));
    return [partialNote(page), seriesTable(page.series), foot];
  };
  const list = region(load, render);
  return card("Series", input, list);
}

function nothingFound({ q, topics, missing_shards }) {
  if (q)
    return state(
      "No series fits this search",
      "Every word must occur. To find a label, write name=value.",
    );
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

function recentlyResolved() {
  const load = () =>
    get("incidents", { status: "resolved", limit: RECENT, after: cursor("resolved") });
  const render = ({ incidents, next }) => [
    incidents.length ? incidentList(incidents) : state(null, "No incident has ended yet."),
    pager("resolved", next, list.refresh),
  ];
  const list = region(load, render);
  return card("Resolved incidents", null, list);
}

function recentNotices() {
  const load = () => get("notices", { limit: RECENT, after: cursor("notices") });
  const render = ({ notices, next }) => [
    notices.length
      ? noticeList(notices)
      : state(null, "Learned schedules, suggestions and feedback appear here."),
    pager("notices", next, list.refresh),
  ];
  const list = region(load, render);
  return card("Notices", null, list);
}

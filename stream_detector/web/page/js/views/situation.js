// One situation: its members in the order in which they went wrong, and what surrounds it.

import { adjust, here, incidentLink, link, situationLink } from "../address.js";
import { get, post } from "../api.js";
import { legend } from "../chart/curve.js";
import { chartStack, loadHistories } from "../chart/stack.js";
import { fill, h } from "../dom.js";
import { formatFactor, formatLabels, humanize } from "../format.js";
import { isOutage, keepFresh, latestOnly, region } from "../live.js";
import {
  ago,
  badge,
  card,
  errorState,
  inLine,
  labelChips,
  listItem,
  moment,
  seriesAnchor,
  state,
} from "../parts/basics.js";
import { feedbackButtons, verdictBadge } from "../parts/feedback.js";
import { lasted, ruleNames } from "../parts/incidents.js";
import { spanParameters } from "../parts/range.js";
import { keepSpan, rankingCard, spanHere } from "../parts/ranking.js";
import { selector } from "../parts/search.js";
import {
  countSeries,
  isOpen,
  loadSpan,
  memberHighlight,
  situationName,
  variedFirst,
} from "../parts/situations.js";
import { formatDuration, formatTime, isRecent, ms } from "../time.js";

// At first the earliest members are shown, where the cause tends to be, and the most telling.
const EARLIEST = 4;
const FIRST_CHARTS = 12;
const MOST_UPDATES = 8;
const EFFECTS = {
  real: "Notes that this was worth a page.",
  false_alarm: "Makes its series more tolerant, and its like less apt to page.",
  new_normal: "Accepts the present level of its series.",
};
const DIRECTIONS = { up: "↑ up", down: "↓ down", silent: "silent" };

export function situationView(id) {
  const page = h("div.stack", state(null, "Loading…"));
  let detail;
  let parts = null;
  const part = (render) => region(() => detail, render, { live: false, placeholder: null });
  const show = (answer) => {
    detail = answer;
    if (!parts) {
      const place = formatLabels(detail.situation.labels) || countSeries(detail.situation.series);
      document.title = `${place} · stream-detector`;
      parts = [part(renderHead), members(() => detail.situation), part(renderSurroundings)];
      fill(page, parts);
    }
    return Promise.all(parts.map((each) => each.refresh()));
  };
  const fail = (error) => {
    if (parts && isOutage(error)) return;
    parts = null;
    fill(page, h("h1", "Situation"), h("div.card", errorState(error)));
  };
  const load = () => get(`situations/${encodeURIComponent(id)}`);
  return keepFresh(page, latestOnly(load, show, fail));
}

function renderHead({ situation }) {
  const { severity, started_at, verdict } = situation;
  const facts = inLine(
    ["Started ", moment(started_at)],
    isRecent(started_at) && ago(started_at),
    !isOpen(situation) && `lasted ${lasted(situation)}`,
    ruleNames(situation),
  );
  const status = isOpen(situation) ? [`open · ${severity}`, severity] : ["resolved", "good"];
  const story = h(
    "div.stack.tight",
    h("div.row", badge(...status), h("h1", situationName(situation)), verdictBadge(verdict)),
    h("p.lead", situation.reason),
    h("p.muted", facts),
  );
  const send = (given) =>
    post("situations/feedback", { situation: situation.situation, verdict: given });
  return h("div.heading", story, feedbackButtons(verdict, EFFECTS, send));
}

function chosenMembers(all) {
  const byOnset = (list) => list.toSorted((a, b) => ms(a.started_at) - ms(b.started_at));
  const chosen = [
    ...new Set([...variedFirst(byOnset(all)).slice(0, EARLIEST), ...variedFirst(all)]),
  ];
  return byOnset(here().parameters.all ? chosen : chosen.slice(0, FIRST_CHARTS));
}

function members(current) {
  let shown;
  const load = async () => {
    const situation = current();
    const times = await loadSpan(situation);
    const [span, chosen] = [spanHere("zoom") ?? times.span, chosenMembers(situation.members)];
    return { situation, times, span, chosen, histories: await loadHistories(chosen, span) };
  };
  const show = (found) => {
    const { situation, times, span, chosen, histories } = (shown = found);
    const row = (member, index) => ({
      ...histories[index],
      series: member,
      events: situation.events.map((event) => ({ ...event, end: event.start, quiet: index > 0 })),
      highlight: memberHighlight(member, times),
      chosen: spanHere("period"),
      caption: caption(member, chosen[0], span),
    });
    stack.show(span, chosen.map(row));
    foot.refresh();
  };
  const refresh = latestOnly(load, show, () => {});
  const change = (parameters) => () => {
    adjust(parameters, { undoable: true });
    refresh();
  };
  const choose = (span) => {
    keepSpan("period", span);
    show(shown);
    ranking.refresh();
    if (span) ranking.scrollIntoView({ block: "nearest", behavior: "smooth" });
  };
  const renderFoot = ({ series, listed, drawn, labels, zoomed }) => {
    const more = h("button", { onclick: change({ all: 1 }) }, `Show ${listed - drawn} more`);
    const q = selector(labels);
    return h(
      "div.row.apart",
      h(
        "div.row",
        drawn < listed && more,
        zoomed && h("button", { onclick: change({ zoom: null }) }, "Zoom out"),
        h("button", { onclick: () => choose(shown.times.period) }, "What changed here?"),
        h("a.button", { href: link("/incidents", { q }) }, "Open incidents"),
        h("a.button.changes", { href: link("/events/new", scope(current())) }, "Add maintenance"),
        h("a.button.changes", { href: link("/overrides/new", scope(current())) }, "Quieten"),
      ),
      h(
        "small",
        `${drawn} of ${countSeries(series)}. Drag over a period to rank all series for it.`,
      ),
    );
  };
  const describe = () => {
    const { series, members: listed, labels } = shown.situation;
    const zoomed = Boolean(spanHere("zoom"));
    return { series, labels, listed: listed.length, drawn: shown.chosen.length, zoomed };
  };
  const stack = chartStack({ onDrag: choose });
  const foot = region(describe, renderFoot, { live: false, placeholder: null });
  const zoom = () => change({ zoom: here().parameters.period })();
  const ranking = rankingCard(
    h(
      "div.row",
      h("button", { onclick: zoom }, "Zoom in"),
      h("button.quiet", { onclick: () => choose(null) }, "Clear"),
    ),
  );
  const key = legend(["value", "Value"], ["band", "Expected range"], ["anomaly", "Anomaly"]);
  const charts = card("In the order in which they went wrong", key, stack, foot);
  return Object.assign(h("div.stack", charts, ranking), { refresh });
}

/** The series that a form is to be filled in for. */
function scope({ labels, series, members: [first] }) {
  return series === 1 && first ? { metric: first.metric, labels: first.labels } : { labels };
}

function caption(member, first, span) {
  const delay = ms(member.started_at) - ms(first.started_at);
  const isScored = member.direction !== "silent" && member.significance > 0;
  const facts = inLine(
    h(
      "time",
      { title: formatTime(member.started_at) },
      delay ? `+${formatDuration(delay)}` : "First",
    ),
    DIRECTIONS[member.direction],
    isScored && `${formatFactor(member.significance)} the threshold`,
    member.incident && h("a", { href: incidentLink(member.incident) }, "Incident"),
  );
  return [seriesAnchor(member, spanParameters(span)), h("small", { title: member.reason }, facts)];
}

function renderSurroundings({ situation, messages }) {
  const event = ({ title, kind, start }) => {
    const lead = ms(situation.started_at) - ms(start);
    const when = `${formatDuration(Math.abs(lead))} ${lead < 0 ? "after it began" : "before"}`;
    return listItem([title || humanize(kind), " ", Boolean(title) && badge(kind, "plain")], when);
  };
  const similar = ({ situation: id, started_at, labels, verdict }) => {
    const title = h("a", { href: situationLink(id) }, moment(started_at), labelChips(labels));
    return listItem(title, verdictBadge(verdict) || "No feedback");
  };
  const list = (items, render, none) =>
    items.length ? h("ul.list", items.map(render)) : h("p.muted", none);
  const noEvents = "None are known. Deploys that are sent as events appear here.";
  return h(
    "div.columns",
    h(
      "div.stack",
      card("Events just before", null, list(situation.events, event, noEvents)),
      card("Similar situations", null, list(situation.similar, similar, "None so far.")),
    ),
    card("Timeline", null, h("ul.list", timeline(messages))),
  );
}

function timeline([first, ...later]) {
  const text = ({ status, series, severity }) =>
    ({
      firing: `Paged as ${severity}, with ${countSeries(series)}.`,
      updated: `Updated: ${severity}, with ${countSeries(series)}.`,
      resolved: "Resolved.",
    })[status];
  return [first, ...later.slice(-MOST_UPDATES)]
    .filter(Boolean)
    .map((message) => listItem(text(message), moment(message.timestamp)));
}

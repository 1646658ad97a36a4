// One incident: why it fired, what the models predicted, its causes, its commands, and feedback.

import { link, seriesLink, situationLink } from "../address.js";
import { get, post, remove } from "../api.js";
import { curve, legend } from "../chart/curve.js";
import { fill, h } from "../dom.js";
import {
  formatChange,
  formatFactor,
  formatNumber,
  formatRange,
  humanize,
  plural,
} from "../format.js";
import { isOutage, keepFresh, latestOnly, region } from "../live.js";
import {
  ago,
  badge,
  card,
  errorState,
  figures,
  inLine,
  listItem,
  moment,
  sentence,
  seriesAnchor,
  seriesName,
  state,
  table,
} from "../parts/basics.js";
import { feedbackButtons } from "../parts/feedback.js";
import { isOwnRule, lasted, loadSurroundings, ruleNames } from "../parts/incidents.js";
import { spanParameters } from "../parts/range.js";
import { rankingLink } from "../parts/ranking.js";
import { situationName } from "../parts/situations.js";
import { formatSpan, isRecent, ms } from "../time.js";

const EFFECTS = {
  real: "Keeps this series' tolerance as it is.",
  false_alarm: "Resolves the alert and makes this series more tolerant.",
  new_normal: "Resolves the alert and accepts the present level at once.",
};

const OUTCOME_TONES = { succeeded: "good", failed: "critical", timed_out: "critical" };

export function incidentView(id) {
  const page = h("div.stack", state(null, "Loading…"));
  let detail;
  let parts = null;
  const part = (render) => region(() => detail, render, { live: false, placeholder: null });
  const show = (answer) => {
    detail = { ...answer, id, summary: answer.incident ?? withoutAlert(answer) };
    if (!parts) {
      document.title = `${detail.summary.metric} incident · stream-detector`;
      parts = [part(renderHead), chartCard(() => detail.summary), part(renderDetails)];
      fill(page, parts);
    }
    for (const each of parts) each.refresh();
  };
  const fail = (error) => {
    if (parts && isOutage(error)) return;
    parts = null;
    fill(page, h("h1", "Incident"), h("div.card", errorState(error)));
  };
  return keepFresh(
    page,
    latestOnly(() => get(`incidents/${encodeURIComponent(id)}`), show, fail),
  );
}

/** What is known of an incident that raised no alert, such as one during maintenance. */
function withoutAlert({ first_anomaly: first, latest_anomaly: latest }) {
  return { ...first, rules: [], started_at: first.timestamp, ended_at: latest.timestamp };
}

function renderHead({ id, summary, notices, situation }) {
  const { status, severity } = summary;
  const badges = {
    firing: badge(`open · ${severity}`, severity),
    resolved: badge("resolved", "good"),
  };
  const facts = inLine(
    ["Started ", moment(summary.started_at)],
    isRecent(summary.started_at) && ago(summary.started_at),
    status === "resolved" && `lasted ${lasted(summary)}`,
    summary.anomalies > 1 && plural(summary.anomalies, "anomaly", "anomalies"),
    ruleNames(summary),
    situation && [
      "part of ",
      h("a", { href: situationLink(situation.situation) }, situationName(situation)),
    ],
  );
  const title = h(
    "div.row",
    badges[status] ?? badge("no alert", "plain"),
    h("h1", seriesAnchor(summary)),
  );
  const story = h(
    "div.stack.tight",
    title,
    h("p.lead", sentence(summary.reason)),
    h("p.muted", facts),
  );
  return h("div.heading", story, feedback(id, notices));
}

function feedback(incident, notices) {
  const given = notices
    .filter((notice) => notice.kind === "feedback")
    .sort((a, b) => b.sequence - a.sequence)[0]?.verdict;
  return feedbackButtons(given, EFFECTS, (verdict) =>
    verdict
      ? post("feedback", { incident, verdict })
      : remove(`feedback/${encodeURIComponent(incident)}`),
  );
}

function chartCard(summary) {
  const series = { metric: summary().metric, labels: summary().labels };
  const onDrag = (span) => (location.hash = seriesLink(series, spanParameters(span)));
  const chart = curve({
    height: 260,
    label: `${series.metric} around the incident. Arrow keys read the values.`,
    onDrag,
  });
  const ranking = h("a.button", "What changed here?");
  const load = async () => {
    const around = await loadSurroundings(summary());
    return { ...around, ...(await get("events", { ...series, ...spanParameters(around.span) })) };
  };
  const refresh = latestOnly(
    load,
    (data) => {
      chart.show(data);
      ranking.href = rankingLink(data.highlight);
    },
    (error) => chart.span || chart.setMessage(sentence(error.message)),
  );
  const links = h(
    "div.row",
    h("a.button", { href: seriesLink(series, { at: summary().started_at }) }, "Explore the series"),
    ranking,
    h("a.button.changes", { href: link("/events/new", series) }, "Add maintenance"),
    h("a.button.changes", { href: link("/overrides/new", series) }, "Quieten"),
  );
  const key = legend(["value", "Value"], ["band", "Expected range"], ["anomaly", "Anomaly"]);
  return Object.assign(
    h(
      "section.card.stack.tight",
      { "aria-label": "Values" },
      h("div.row.apart", key, links),
      chart,
    ),
    { refresh },
  );
}

function renderDetails(detail) {
  const { summary, first_anomaly: first, latest_anomaly: latest, commands } = detail;
  const events = new Map(
    [first, latest].flatMap((anomaly) => anomaly?.events ?? []).map((event) => [event.id, event]),
  );
  return h(
    "div.columns",
    h("div.stack", why(first ?? summary)),
    h(
      "div.stack",
      summary.causes && causes(summary),
      commands.length > 0 && commandsCard(detail),
      events.size > 0 && eventsCard([...events.values()]),
      timeline(detail),
    ),
  );
}

function why(anomaly) {
  const { value, expected, significance, threshold, rule, models = [] } = anomaly;
  if (value === null)
    return card(
      "Why it fired",
      null,
      h(
        "p",
        "The series usually reports at a steady rhythm, and has stopped. The incident resolves when it returns.",
      ),
    );
  const highest = Math.max(threshold, ...models.map((model) => model.score));
  const score = (model) => [
    formatNumber(model.score),
    h(model.score > threshold ? "meter.critical" : "meter.good", {
      value: model.score,
      max: highest,
      "aria-hidden": "true",
    }),
  ];
  const columns = [
    ["Model", (model) => humanize(model.name) + (model.counted === false ? " (not counted)" : "")],
    ["Predicted", (model) => formatNumber(model.prediction), ".number"],
    ["Off by", (model) => formatChange(value, model.prediction), ".number"],
    ["Score", score, ".number"],
  ];
  return card(
    "Why it fired",
    null,
    figures([
      ["First value", formatNumber(value)],
      ["Expected range", formatRange(anomaly)],
      ["Change", formatChange(value, expected)],
      ["Significance", formatFactor(significance)],
    ]),
    rule && h("p", "The value broke the rule ", h("a", { href: "#/rules" }, rule), "."),
    models.length > 0 && [
      table(columns, models),
      h(
        "small",
        `The final score was ${formatNumber(anomaly.score)}, against a threshold of ${formatNumber(threshold)}.`,
      ),
    ],
  );
}

function causes({ causes: found, metric, labels }) {
  const search = (slice) =>
    [
      metric.split("_per_")[0],
      ...Object.entries({ ...labels, ...slice }).map((pair) => pair.join("=")),
    ].join(" ");
  const columns = [
    [
      "Slice",
      ({ slice }) =>
        h(
          "a",
          { href: link("/", { q: search(slice) }), title: "Find these series" },
          seriesName({ metric, labels: slice }),
        ),
    ],
    ["Actual", (cause) => formatNumber(cause.actual), ".number"],
    ["Expected", (cause) => formatNumber(cause.expected), ".number"],
    [
      "Share of change",
      ({ share }) => (share === null ? "–" : `${Math.round(share * 100)}%`),
      ".number",
    ],
  ];
  return card(
    "Which slices caused it",
    null,
    found.length
      ? table(columns, found)
      : h("p.muted", "No slice stands out: the change is spread over all of them."),
  );
}

function commandsCard({ commands, notices }) {
  const outcome = ({ id }) => {
    const word = notices.find((notice) => notice.command === id)?.outcome;
    return word ? badge(word, OUTCOME_TONES[word] ?? "plain") : h("span.muted", "No word yet");
  };
  const columns = [
    ["Command", ({ action, process }) => h("code", `${action} ${process}`)],
    ["Host", (command) => command.target],
    ["Sent", (command) => moment(command.timestamp), ".wide-only"],
    ["Outcome", outcome],
  ];
  return card("Commands", null, table(columns, commands));
}

function eventsCard(events) {
  const item = ({ title, kind, start, end, effect }) =>
    listItem(title || humanize(kind), badge(effect, "plain"), formatSpan(start, end));
  return card("Events considered", null, h("ul.list", events.map(item)));
}

function timeline({ alerts, notices }) {
  const describe = ({ status, severity, rule, reason }) =>
    status === "firing"
      ? `${humanize(severity)} alert fired${isOwnRule(rule) ? `, by the rule “${rule}”` : ""}.`
      : sentence(reason);
  const entries = [
    ...alerts.map((alert) => [alert.timestamp, describe(alert)]),
    ...notices.map((notice) => [notice.timestamp, sentence(notice.text)]),
  ].sort((a, b) => ms(a[0]) - ms(b[0]));
  const content = entries.length
    ? table(
        [
          ["Time", ([time]) => moment(time), ".muted"],
          ["What happened", ([, text]) => text],
        ],
        entries,
      )
    : h("p.muted", "No alert was raised, so nobody was notified.");
  return card("Timeline", null, content);
}

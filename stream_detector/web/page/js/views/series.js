// One series: its state, its curve with the anomalies under it, and all that is known about it.

import { adjust, here, incidentLink, link, seriesHere } from "../address.js";
import { get } from "../api.js";
import { curve, legend } from "../chart/curve.js";
import { fill, h } from "../dom.js";
import { formatNumber, formatRange, formatSeries, plural } from "../format.js";
import { isOutage, keepFresh, latestOnly, oneAtATime, region } from "../live.js";
import { anomalyPanel, loadBars } from "../parts/anomaly-panel.js";
import {
  ago,
  errorState,
  figures,
  select,
  sentence,
  seriesAnchor,
  seriesName,
} from "../parts/basics.js";
import { PRESETS, spanParameters, timeRange } from "../parts/range.js";
import { rankingLink } from "../parts/ranking.js";
import { saveButton } from "../parts/saved-views.js";
import { describeCounts, sensitivitySlider } from "../parts/sensitivity.js";
import { stateBadge } from "../parts/series-table.js";
import { DAY, HOUR, formatDuration, ms } from "../time.js";
import { lookBack } from "./look-back.js";
import { seriesCards } from "./series-cards.js";

const FORECAST_SHARE = 0.15;
const MOST_FORECAST_STEPS = 200;
// Points further apart would draw a daily wave as some other wave.
const WIDEST_FORECAST_STEP = 2 * HOUR;
const PERIODS = { hour: "Hourly means", day: "Daily means" };

export function seriesView() {
  const named = seriesHere();
  const page = h("div.stack", h("h1", seriesName(named)));
  let parts = null;
  const show = (state) => {
    if (!parts) {
      const series = { metric: state.metric, labels: state.labels };
      parts = [
        heading(series),
        explorer(series, state.sensitivity),
        seriesCards(series, state),
        lookBack(series),
      ];
      fill(page, parts);
    }
    return Promise.all(parts.map((part) => part.follow?.(state)));
  };
  const fail = (error) => {
    if (parts && isOutage(error)) return;
    parts = null;
    const search = link("/", { q: named.metric });
    const isAmbiguous = error.status === 400 && error.field === "labels" && !named.labels;
    if (isAmbiguous && page.isConnected) return location.replace(search);
    const action = error.status === 404 && h("a", { href: search }, "Search the series");
    fill(page, h("h1", seriesName(named)), h("div.card", errorState(error, action)));
  };
  return keepFresh(
    page,
    latestOnly(() => get("models", named), show, fail),
  );
}

function heading(series) {
  let state;
  const action = (path, text) => h("a.button.changes", { href: link(path, series) }, text);
  const actions = h(
    "div.row",
    action("/events/new", "Add maintenance"),
    action("/overrides/new", "Quieten"),
    action("/rules/new", "Add rule"),
    saveButton(() => [formatSeries(series), location.hash]),
  );
  const facts = region(() => state, renderFacts, { live: false, placeholder: null });
  const follow = (next) => {
    state = next;
    facts.refresh();
  };
  return Object.assign(
    h("div.stack.tight", h("div.row.apart", h("h1", seriesName(series)), actions), facts),
    { follow },
  );
}

function renderFacts(state) {
  const incidentNote = ({ id, reason, severity }) =>
    h(
      `p.note.${severity ?? "plain"}`,
      sentence(reason),
      " ",
      h("a", { href: incidentLink(id) }, severity ? "Open incident" : "Incident without an alert"),
    );
  return [
    figures([
      ["State", stateBadge(state)],
      [
        state.counter ? "Latest rate, per second" : "Latest value",
        [formatNumber(state.value), " ", h("small", state.unit)],
      ],
      ["Expected range", formatRange(state)],
      ["Last seen", state.timestamp ? ago(state.timestamp) : "never"],
      state.step_ms && ["Step", formatDuration(state.step_ms)],
      state.aggregate && ["Slice of", seriesAnchor(state.aggregate)],
    ]),
    state.warming_up &&
      !state.ignored &&
      h(
        "p.note.info",
        `Warming up: ${plural(state.values, "value")} so far. There is no band, forecast or model anomaly until the models have seen enough.`,
      ),
    state.incidents.map(incidentNote),
  ];
}

/** The curve, and under it the anomalies on the same time axis. */
function explorer(series, sensitivity) {
  let state;
  const key = h("div.row.apart");
  const ranking = h(
    "a.button",
    { title: "Rank all series for the period shown" },
    "What changed here?",
  );
  const outcome = h("div.row", { "aria-live": "polite" });
  const load = async () => {
    const span = range.resolve(latestTime(state), usualRange(state));
    const loads = [loadCurve(series, state, span), loadPreview(series, slider.chosen(), span)];
    const [data, preview] = await Promise.all(loads);
    const tried = preview?.history.length && {
      history: preview.history,
      resolution: "raw",
      forecast: [],
    };
    return { ...data, ...tried, preview };
  };
  const show = (data) => {
    chart.show(data);
    const next = h("div.row", describePreview(series, data.preview));
    if (!next.isEqualNode(outcome.firstChild)) fill(outcome, next);
    panel.show(data.scope, data.span, data.bars);
    fill(key, curveKey(data));
    ranking.href = rankingLink(data.span);
  };
  const fail = (error) =>
    (isOutage(error) && chart.span) || chart.setMessage(sentence(error.message));
  const refresh = latestOnly(load, show, fail);
  const range = timeRange({ ahead: FORECAST_SHARE, onChange: refresh });
  // The URL holds the slider as `min`: the significance that an anomaly would then need.
  const min = Number(here().parameters.min);
  const first =
    min > 0 ? Math.min(Math.max(Number((sensitivity / min).toPrecision(3)), 0.01), 100) : null;
  const redraw = oneAtATime(refresh);
  const slide = () => {
    adjust({ min: slider.chosen() && sensitivity / slider.chosen() });
    redraw();
  };
  const slider = sensitivitySlider(first, slide, sensitivity);
  const chart = curve({
    height: 300,
    label: `Values of ${series.metric}. Arrow keys read them.`,
    onDrag: range.zoomTo,
  });
  const onchange = (event) => {
    adjust({ of: event.target.value });
    refresh();
  };
  const scopes = [
    ["", "This series and its slices"],
    ["all", "All series"],
  ];
  const scope = select({ onchange, "aria-label": "Whose anomalies" }, scopes, here().parameters.of);
  const panel = anomalyPanel({ height: 104, controls: scope });
  const element = h(
    "section.card.stack.tight",
    { "aria-label": "Values" },
    h("div.row.apart", h("div.row", range.element, ranking), key),
    chart,
    h("div.row", slider, outcome),
    panel.chart,
    panel.element,
  );
  const follow = (next) => {
    state = next;
    return refresh();
  };
  return Object.assign(element, { follow });
}

/** Where a preset range ends. Silence is shown as the blank that it is. */
function latestTime({ timestamp, silent }) {
  return silent || !timestamp ? Date.now() : ms(timestamp);
}

/** The shortest range that holds enough of the series to show its shape. */
function usualRange({ step_ms: step, values }) {
  const wanted = Math.min(Math.max(60 * step, DAY), values * step);
  return Object.keys(PRESETS).find((name) => PRESETS[name] >= wanted) ?? "year";
}

async function loadCurve(series, state, span) {
  const scope = here().parameters.of === "all" ? {} : series;
  const inSpan = { ...series, ...spanParameters(span) };
  const [past, forecast, { events }, { times }, suggestions, bars] = await Promise.all([
    get("history", inSpan),
    loadForecast(series, state, span),
    get("events", inSpan),
    get("special-models", inSpan),
    loadSuggestions(series, state, span),
    loadBars(scope, span),
  ]);
  const firstTime = ms((past.history[0] ?? forecast[0])?.timestamp);
  const specialTimes = times.filter((time) => ms(time.end) > firstTime);
  return { ...past, span, scope, forecast, events, specialTimes, suggestions, bars };
}

async function loadForecast(series, { timestamp, step_ms: step, warming_up }, [, end]) {
  const ahead = end - ms(timestamp);
  if (warming_up || !step || !timestamp || ahead < step) return [];
  const every =
    step * Math.ceil(Math.min(ahead / MOST_FORECAST_STEPS, WIDEST_FORECAST_STEP) / step);
  const steps = Math.min(Math.ceil(ahead / every), MOST_FORECAST_STEPS);
  return (await get("forecast", { ...series, steps, every: `${every}ms` })).forecast;
}

async function loadSuggestions(series, { is_aggregate }, [start, end]) {
  if (!is_aggregate) return [];
  const { suggestions } = await get("slices", { ...series, limit: 1 });
  return suggestions
    .filter(({ timestamp }) => start <= ms(timestamp) && ms(timestamp) < end)
    .map(({ timestamp, series: slice }) => ({ timestamp, text: `Look at ${formatSeries(slice)}` }));
}

/** The series' kept values as they would have been judged at another sensitivity. */
async function loadPreview(series, sensitivity, span) {
  if (sensitivity === null) return null;
  const found = await get("overrides/preview", { ...series, sensitivity, ...spanParameters(span) });
  return { ...found, sensitivity, history: found.series[0]?.history ?? [] };
}

function describePreview(series, preview) {
  if (!preview) return null;
  if (!preview.history.length) return h("span.muted", "No raw values are kept to preview it on.");
  const href = link("/overrides/new", { ...series, sensitivity: preview.sensitivity });
  return [
    `Preview: ${describeCounts(preview)}.`,
    h("a.button.primary.changes", { href }, "Keep this…"),
  ];
}

function curveKey({ preview, resolution, forecast, events, specialTimes, suggestions }) {
  return legend(
    ["value", PERIODS[resolution] ?? "Value"],
    ["band", "Expected range"],
    ["anomaly", "Anomaly"],
    preview && ["dropped", "No longer one"],
    forecast.length > 0 && ["forecast", "Forecast"],
    events.length > 0 && ["event", "Event"],
    specialTimes.length > 0 && ["special", "Special time"],
    suggestions.length > 0 && ["suggestion", "Drill-down suggestion"],
  );
}

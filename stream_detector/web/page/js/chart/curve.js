// A series over time: values, band, forecast, anomalies, events and drill-down suggestions.

import { h } from "../dom.js";
import { formatNumber, formatRange } from "../format.js";
import { formatTime, ms } from "../time.js";
import { Plot, colour } from "./plot.js";

// The line breaks where values are this many usual steps apart.
const GAP_STEPS = 5;
const MANY_POINTS = 50;
const NEAR_PX = 6;

class Curve extends Plot {
  #points = [];
  #marks = {};

  /**
   * Show `history` and `forecast` as the API gives them. `events`, `specialTimes` and
   * `suggestions` are marked, as are the `highlight` and `chosen` spans.
   */
  show({
    span,
    history,
    forecast = [],
    events = [],
    specialTimes = [],
    suggestions = [],
    highlight,
    chosen,
  }) {
    const timed = (point) => ({ ...point, time: ms(point.timestamp) });
    const past = withGaps(history.map(timed));
    const future = forecast.map((point) => ({ ...timed(point), isForecast: true }));
    this.#points = [...past, ...future.filter((point) => !(point.time <= past.at(-1)?.time))];
    const anomalies = past.filter((point) => point.anomaly);
    const dropped = past.filter((point) => point.was_anomaly && !point.anomaly);
    const periods = [
      ...events.map((event) => ({ ...event, name: event.title || event.kind, tone: "warning" })),
      ...specialTimes.map((time) => ({ ...time, tone: "good" })),
    ]
      .map((period) => ({ ...period, start: ms(period.start), end: ms(period.end) }))
      .sort((a, b) => a.start - b.start);
    this.#marks = { periods, suggestions, highlight, chosen, anomalies, dropped };
    this.dataset.points = history.length;
    this.dataset.anomalies = anomalies.length;
    this.setMessage(this.#points.length ? null : "No values are kept for this period").draw(span);
  }

  columns() {
    const points = this.#points.length ? this.#points : this.span.map((time) => ({ time }));
    const column = (read) => points.map((point) => read(point) ?? null);
    return [
      column((point) => point.time),
      column((point) => point.upper),
      column((point) => point.lower),
      column((point) => (point.isForecast ? point.expected : null)),
      column((point) => point.value),
    ];
  }

  options() {
    const edge = { stroke: "transparent", points: { show: false } };
    const line = { stroke: colour("accent"), width: 1.5 };
    return {
      yRange: () => verticalRange(this.#points),
      series: [
        edge,
        edge,
        { ...line, dash: [3, 4], points: { show: false } },
        { ...line, points: { show: this.detailed ? undefined : false, size: 3, space: 14 } },
      ],
      bands: [{ series: [1, 2], fill: colour("band") }],
      ...(this.sync && {
        cursor: { sync: { key: this.sync } },
        xAxis: { size: 0, values: () => [] },
        yAxis: { space: 14 },
        padding: [6, 22, 6, 0],
      }),
    };
  }

  paint(pen) {
    const { periods, suggestions, highlight, chosen, anomalies, dropped } = this.#marks;
    if (highlight) shade(pen, highlight.map(pen.x), colour("critical"), 0.07);
    if (chosen) shade(pen, chosen.map(pen.x), colour("accent"), 0.14);
    paintPeriods(pen, periods);
    for (const { timestamp } of suggestions) paintSuggestion(pen, pen.x(ms(timestamp)));
    const { ctx } = pen;
    const radius = this.detailed && !this.sync ? 3.2 : 2.2;
    const circle = (point) => {
      ctx.beginPath();
      ctx.arc(pen.x(point.time), pen.y(extreme(point)), radius, 0, 2 * Math.PI);
      return ctx;
    };
    Object.assign(ctx, {
      fillStyle: colour("critical"),
      strokeStyle: colour("muted"),
      lineWidth: 1,
    });
    for (const point of dropped) circle(point).stroke();
    for (const point of anomalies) circle(point).fill();
  }

  tip(index) {
    const point = this.#points[index];
    if (!point?.timestamp) return null;
    const { periods, suggestions } = this.#marks;
    const slack = this.plot.posToVal(NEAR_PX, "x") - this.span[0];
    const isNear = (start, end) => ms(start) - slack <= point.time && point.time <= ms(end) + slack;
    const figure = point.isForecast ? point.expected : point.value;
    const kind = point.isForecast ? "Forecast " : point.count > 1 ? "Mean " : "";
    return [
      h("span.muted", formatTime(point.time)),
      h("strong", kind, formatNumber(figure), point.anomaly && " · anomalous"),
      point.count > 1 && h("span", `Values ${formatRange({ lower: point.min, upper: point.max })}`),
      h("span", point.lower === null ? "Not judged" : `Expected ${formatRange(point)}`),
      periods.filter(({ start, end }) => isNear(start, end)).map(({ name }) => h("span", name)),
      suggestions.filter((s) => isNear(s.timestamp, s.timestamp)).map((s) => h("span", s.text)),
    ];
  }
}

customElements.define("series-curve", Curve);

/** A chart of one series. Those with one `sync` share a cursor, and leave out the time axis. */
export function curve({ height, label, detailed = true, onDrag, sync }) {
  return Object.assign(new Curve(), { onDrag, sync }).setUp(height, label, detailed);
}

/** The key to a chart's marks, from pairs of a class and its meaning. */
export const legend = (...entries) =>
  h(
    "ul.legend",
    entries.filter(Boolean).map(([mark, meaning]) => h(`li.${mark}`, meaning)),
  );

/** The points, with an empty one in each gap. */
function withGaps(points) {
  const steps = points.slice(1).map((point, index) => point.time - points[index].time);
  // Not the median: a series that has become quicker would lose the line of its slower past.
  const around = (index) => Math.max(steps[index - 1] ?? 0, steps[index + 1] ?? 0);
  // A long history may have been thinned to its extremes, which are unevenly spaced.
  const mean =
    steps.length > MANY_POINTS ? (points.at(-1).time - points[0].time) / steps.length : 0;
  return points.flatMap((point, index) => {
    const isGap = around(index) > 0 && steps[index] > GAP_STEPS * Math.max(around(index), mean);
    return isGap ? [point, { time: point.time + 1 }] : [point];
  });
}

/** Where to mark a point: for an hour or a day, at its value furthest from the expected one. */
function extreme({ value, expected, min = value, max = value }) {
  return Math.abs(max - expected) > Math.abs(min - expected) ? max : min;
}

/** All values, and as much of the band as leaves them legible. */
function verticalRange(points) {
  const finite = (read) => points.flatMap(read).filter(Number.isFinite);
  const values = finite((point) => [point.value, point.expected, point.anomaly && extreme(point)]);
  if (!values.length) return [0, 1];
  const edges = finite((point) => [point.lower, point.upper]);
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const room = most - least || Math.abs(most) / 10 || 1;
  const low = Math.max(Math.min(least, ...edges), least - 1.5 * room);
  const high = Math.min(Math.max(most, ...edges), most + 1.5 * room);
  const margin = (high - low || room) * 0.08;
  return [least >= 0 ? Math.max(low - margin, -margin / 2) : low - margin, high + margin];
}

function shade({ ctx, height }, [left, right], fill, alpha) {
  Object.assign(ctx, { fillStyle: fill, globalAlpha: alpha });
  ctx.fillRect(left, 0, right - left, height);
  ctx.globalAlpha = 1;
}

/** Shade periods, and give each name once where there is room, unless it is `quiet`. */
function paintPeriods(pen, periods) {
  const { ctx, width } = pen;
  Object.assign(ctx, {
    font: "11px Inter, system-ui, sans-serif",
    textAlign: "left",
    textBaseline: "top",
  });
  const named = new Set();
  let free = 0;
  for (const { name, start, end, tone, quiet } of periods) {
    const [left, right] = [start, end].map(pen.x);
    const isThin = right - left < 2;
    shade(pen, [left, isThin ? left + 2 : right], colour(tone), isThin ? 0.4 : 0.13);
    const room = ctx.measureText(name).width + 8;
    const inside = right - left >= room;
    // What follows a moment such as a deploy is the part to be seen, so its name goes before it.
    const before = (isThin && left >= room) || right + room > width;
    const at = inside ? left : before ? left - room : right;
    if (quiet || at < free || named.has(name)) continue;
    named.add(name);
    ctx.fillText(name, at + 4, 3);
    free = at + room;
  }
}

function paintSuggestion({ ctx }, at) {
  ctx.fillStyle = colour("text");
  ctx.beginPath();
  for (const [dx, y] of [
    [-5, -6],
    [5, -6],
    [0, 3],
  ])
    ctx.lineTo(at + dx, y);
  ctx.fill();
}

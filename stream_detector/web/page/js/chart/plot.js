// What all charts share: a uPlot that follows its element's width, the colour scheme and the keys.

import { fill, h } from "../dom.js";
import { formatTicks } from "../format.js";
import { DAY, MINUTE, formatAs, formatClock, zone } from "../time.js";

// Equal for all charts, so that one under another has the very same time axis.
const Y_AXIS_PX = 54;
const RIGHT_PX = 22;
const LEAST_DRAG_PX = 6;
const FONT = "12px Inter, system-ui, sans-serif";

const scheme = matchMedia("(prefers-color-scheme: dark)");

/** The present value of a colour of the style sheet. */
export const colour = (name) =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

/**
 * A chart over time. A subclass gives `options()`, `columns()`, `paint(pen)` and `tip(index)`,
 * and calls `draw` when it has new data. If it has an `onDrag`, that gets each span that is
 * dragged over; `onPick` gets the time of a click or of Enter.
 */
export class Plot extends HTMLElement {
  #observer = new ResizeObserver(() => this.#fit());
  #rebuild = () => {
    this.#destroy();
    this.#fit();
  };
  #tip = h("div.tip", { hidden: true, "aria-live": "polite" });
  #message = h("div.chart-message");
  span = null;
  plot = null;

  /** Give the chart its height and name. Only a `detailed` one has axes and a cursor. */
  setUp(height, label, detailed) {
    Object.assign(this, { height, detailed });
    Object.assign(this.style, { display: "block", height: `${height}px` });
    this.classList.add("chart");
    this.setAttribute("role", detailed ? "group" : "img");
    this.setAttribute("aria-label", label);
    this.append(this.#message, this.#tip);
    if (detailed) {
      this.tabIndex = 0;
      this.addEventListener("keydown", (event) => this.#moveCursor(event));
      this.addEventListener("pointerdown", (event) => this.#drag(event));
      this.addEventListener("blur", () => this.plot?.setCursor({ left: -10, top: -10 }));
    }
    return this.setMessage("Loading…");
  }

  setHeight(height) {
    if (height === this.height) return this;
    this.height = height;
    this.style.height = `${height}px`;
    return this;
  }

  connectedCallback() {
    this.#observer.observe(this);
    scheme.addEventListener("change", this.#rebuild);
  }

  disconnectedCallback() {
    this.#observer.disconnect();
    scheme.removeEventListener("change", this.#rebuild);
    this.#destroy();
  }

  /** Put words in the middle of the chart, or with null take them away. */
  setMessage(message) {
    fill(this.#message, message);
    return this;
  }

  /** Show the subclass's data over `span`, which is `[start, end]` in milliseconds. */
  draw(span) {
    this.span = span;
    if (this.plot) this.plot.setData(this.columns());
    else this.#fit();
  }

  #fit() {
    const size = { width: this.clientWidth, height: this.height };
    if (!size.width || !this.span) return;
    if (this.plot) return this.plot.setSize(size);
    const { yRange, xAxis, yAxis, padding, cursor, series, bands } = this.options();
    this.plot = new uPlot(
      {
        ...size,
        ms: 1,
        tzDate: (time) => uPlot.tzDate(new Date(time), zone()),
        padding: padding ?? (this.detailed ? [10, RIGHT_PX, 0, 0] : [5, 5, 5, 5]),
        legend: { show: false },
        cursor: {
          show: this.detailed,
          y: false,
          points: { show: false },
          drag: { x: false, y: false, setScale: false },
          ...cursor,
        },
        scales: { x: { range: () => this.span }, y: { range: yRange } },
        axes: this.detailed ? axes(xAxis, yAxis) : [{ show: false }, { show: false }],
        series: [{}, ...series],
        bands,
        hooks: { draw: [() => this.#paint()], setCursor: [() => this.#showTip()] },
      },
      this.columns(),
      (plot, start) => {
        this.plot = plot;
        this.prepend(plot.root);
        start();
      },
    );
  }

  #destroy() {
    this.plot?.destroy();
    this.plot = null;
  }

  /** Let the subclass paint in CSS pixels, with the origin at the plotting area's top left. */
  #paint() {
    const { ctx, bbox } = this.plot;
    const ratio = devicePixelRatio;
    ctx.save();
    ctx.translate(bbox.left, bbox.top);
    ctx.scale(ratio, ratio);
    ctx.setLineDash([]);
    const [width, height] = [bbox.width / ratio, bbox.height / ratio];
    const x = (time) => Math.min(Math.max(this.plot.valToPos(time, "x"), 0), width);
    this.paint({ ctx, width, height, x, y: (value) => this.plot.valToPos(value, "y") });
    ctx.restore();
  }

  #showTip() {
    const { idx, left } = this.plot.cursor;
    // Charts that share a cursor all move it, but only the one in use shows its tip.
    const isInUse = this.matches(":hover, :focus");
    const lines = idx === null || left < 0 || !isInUse ? null : this.tip(idx);
    this.#tip.hidden = !lines;
    if (!lines) return;
    fill(this.#tip, lines);
    const at = left + this.plot.over.offsetLeft;
    const start = at > this.clientWidth / 2 ? at - this.#tip.offsetWidth - 12 : at + 12;
    this.#tip.style.left = `${Math.max(0, start)}px`;
  }

  /** Follow a drag. uPlot's own takes only a mouse, and this one takes a finger too. */
  #drag(down) {
    if (!this.plot || down.button !== 0 || !(this.onDrag || this.onPick)) return;
    const { left: edge, width } = this.plot.over.getBoundingClientRect();
    const position = (event) => Math.min(Math.max(event.clientX - edge, 0), width);
    const ends = (event) => [position(down), position(event)].sort((a, b) => a - b);
    const mark = h("div.dragged");
    const following = new AbortController();
    const on = (type, listener) => addEventListener(type, listener, { signal: following.signal });
    const stop = () => [following.abort(), mark.remove()];
    if (this.onDrag) this.plot.over.append(mark);
    on("pointermove", (event) => {
      const [left, right] = ends(event);
      Object.assign(mark.style, { left: `${left}px`, width: `${right - left}px` });
    });
    on("pointercancel", stop);
    on("pointerup", (event) => {
      stop();
      if (!this.plot) return;
      const [left, right] = ends(event);
      const span = [left, right].map((at) => Math.round(this.plot.posToVal(at, "x")));
      if (right - left >= LEAST_DRAG_PX) this.onDrag?.(span);
      else this.onPick?.(span[0]);
    });
  }

  /** The indices at which the arrow keys stop. */
  stops() {
    return [...this.plot.data[0].keys()];
  }

  #moveCursor(event) {
    if (!this.plot || event.altKey || event.metaKey || event.ctrlKey) return;
    const [stops, at] = [this.stops(), this.plot.cursor.idx];
    if (event.key === "Enter" && at !== null) this.onPick?.(this.plot.data[0][at]);
    const index = {
      ArrowLeft: () => stops.findLast((stop) => at === null || stop < at),
      ArrowRight: () => stops.find((stop) => at === null || stop > at),
      Home: () => stops[0],
      End: () => stops.at(-1),
    }[event.key]?.();
    if (index === undefined) return;
    event.preventDefault();
    const left = this.plot.valToPos(this.plot.data[0][index], "x");
    this.plot.setCursor({ left: Math.max(0, left), top: 10 });
  }
}

function axes(xAxis, yAxis) {
  const shared = { font: FONT, stroke: colour("muted"), ticks: { show: false }, gap: 6 };
  const grid = { stroke: colour("grid"), width: 1 };
  return [
    { ...shared, grid, size: 26, space: 72, values: timeLabels, ...xAxis },
    {
      ...shared,
      grid,
      size: Y_AXIS_PX,
      space: 40,
      values: (_, ticks) => formatTicks(ticks),
      ...yAxis,
    },
  ];
}

function timeLabels(_plot, ticks, _axis, _space, step) {
  return ticks.map((tick) => {
    if (step >= 28 * DAY) return formatAs(tick, { month: "short", year: "numeric" });
    const clock = formatClock(tick, { seconds: step < MINUTE });
    if (step < DAY && !/^[0:]+$/.test(clock)) return clock;
    return formatAs(tick, {
      day: "numeric",
      ...(step === DAY ? { weekday: "short" } : { month: "short" }),
    });
  });
}

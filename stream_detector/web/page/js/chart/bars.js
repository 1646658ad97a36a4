// The histogram of anomalies. A click or Enter on a bar chooses its period.

import { h } from "../dom.js";
import { formatSpan, ms } from "../time.js";
import { Plot, colour } from "./plot.js";

const WHOLE_STEPS = Array.from({ length: 9 }, (_, power) =>
  [1, 2, 5].map((n) => n * 10 ** power),
).flat();
// A thin bar can be hit from this far away.
const REACH_PX = 10;

const middle = (bar) => (ms(bar.start) + ms(bar.end)) / 2;
const total = (bar) => bar.automatic + bar.rule_based;

class Bars extends Plot {
  #bars = [];
  #chosen = null;

  /** Show bars as the API gives them. All but those in the `chosen` span are dimmed. */
  show({ span, bars, chosen, emptyText }) {
    [this.#bars, this.#chosen] = [bars, chosen];
    this.dataset.anomalies = bars.reduce((sum, bar) => sum + total(bar), 0);
    this.setMessage(bars.length ? null : emptyText).draw(span);
  }

  // The span's ends are points too, since uPlot draws no axis without data.
  columns() {
    const [start, end] = this.span;
    const inside = (bar) => Math.min(Math.max(middle(bar), start + 1), end - 1);
    return [
      [start, ...this.#bars.map(inside), end],
      [0, ...this.#bars.map(total), 0],
    ];
  }

  stops() {
    return this.#bars.map((_, index) => index + 1);
  }

  options() {
    return {
      yRange: (_plot, _least, most) => [0, Math.max(most, 1) * 1.1],
      yAxis: { incrs: WHOLE_STEPS, space: 22 },
      series: [{ paths: () => null, points: { show: false } }],
    };
  }

  paint({ ctx, x, y, height }) {
    for (const bar of this.#bars) {
      const [start, end] = [ms(bar.start), ms(bar.end)];
      const width = Math.max(x(end) - x(start) - 1, 2);
      const isDimmed = this.#chosen && (end <= this.#chosen[0] || start >= this.#chosen[1]);
      ctx.globalAlpha = isDimmed ? 0.3 : 1;
      let foot = height;
      for (const [count, name] of [
        [bar.automatic, "critical"],
        [bar.rule_based, "rule"],
      ]) {
        const tall = count && Math.max(height - y(count), 3);
        ctx.fillStyle = colour(name);
        ctx.fillRect(x(start), (foot -= tall), width, tall);
      }
    }
  }

  tip() {
    const bar = this.barAt(this.plot.cursor.left);
    return (
      bar && [
        h("span.muted", formatSpan(bar.start, bar.end)),
        h("strong", `${bar.automatic} automatic, ${bar.rule_based} rule-based`),
      ]
    );
  }

  /** The bar at, or within reach of, a position in the plotting area. */
  barAt(left) {
    const x = (time) => this.plot.valToPos(ms(time), "x");
    const distance = (bar) => Math.max(x(bar.start) - left, left - x(bar.end));
    const near = this.#bars.filter((bar) => distance(bar) <= REACH_PX);
    return near.sort((a, b) => distance(a) - distance(b))[0];
  }
}

customElements.define("anomaly-bars", Bars);

/** The histogram. `onChoose` gets a bar's span, or null for a click beside the bars. */
export function bars({ height, onChoose }) {
  const label = "Anomalies by period. Arrow keys move, Enter lists a period.";
  const chart = new Bars().setUp(height, label, true);
  chart.classList.add("bars");
  const choose = (left) => {
    const bar = chart.barAt(left);
    onChoose(bar ? [ms(bar.start), ms(bar.end)] : null);
  };
  chart.addEventListener("click", (event) => {
    if (chart.plot) choose(event.clientX - chart.plot.over.getBoundingClientRect().left);
  });
  chart.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && chart.plot?.cursor.left >= 0) choose(chart.plot.cursor.left);
    if (event.key === "Escape") onChoose(null);
  });
  return chart;
}

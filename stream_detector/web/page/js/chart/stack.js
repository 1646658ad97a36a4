// Several series, one under another, on one time axis.

import { get } from "../api.js";
import { h, refill } from "../dom.js";
import { formatSeries } from "../format.js";
import { spanParameters } from "../parts/range.js";
import { curve } from "./curve.js";
import { Plot } from "./plot.js";

const POINTS = 400;
const ROW_PX = 62;
const AXIS_PX = 27;

class TimeAxis extends Plot {
  columns() {
    return [this.span, [0, 0]];
  }

  options() {
    return {
      yRange: [0, 1],
      xAxis: { side: 0, grid: { show: false } },
      yAxis: { values: () => [], grid: { show: false } },
      padding: [0, 22, 0, 0],
      cursor: { show: false },
      series: [{ paths: () => null, points: { show: false } }],
    };
  }

  paint() {}
}

customElements.define("time-axis", TimeAxis);

/** Each series' history in a span. One that is gone, or whose shard is away, has a `problem`. */
export function loadHistories(series, span, points = POINTS) {
  const load = ({ metric, labels }) =>
    get("history", { metric, labels, ...spanParameters(span), points }).catch((error) => {
      if (!error.status) throw error;
      return { history: [], problem: error.status === 404 ? "No longer kept" : "No answer" };
    });
  return Promise.all(series.map(load));
}

/**
 * The stack. `show(span, rows)` takes for each row its `series`, a `caption` and what a curve
 * shows. Charts are kept from one call to the next, so that a refresh does not disturb a drag.
 */
export function chartStack({ onDrag } = {}) {
  const axis = new TimeAxis().setUp(AXIS_PX, "Time", true).setMessage(null);
  axis.tabIndex = -1;
  const list = h("ol");
  const sync = `stack-${Math.random()}`;
  let items = new Map();
  const item = (name) => {
    const label = `Values of ${name}. Arrow keys read them.`;
    const [caption, chart] = [h("div.caption"), curve({ height: ROW_PX, label, onDrag, sync })];
    return { caption, chart, element: h("li", caption, chart) };
  };
  const show = (span, rows) => {
    const names = rows.map((row) => formatSeries(row.series));
    const isSame = JSON.stringify(names) === JSON.stringify([...items.keys()]);
    items = new Map(names.map((name) => [name, items.get(name) ?? item(name)]));
    const elements = [...items.values()].map(({ element }) => element);
    if (!isSame) refill(list, elements);
    axis.draw(span);
    for (const [index, row] of rows.entries()) {
      const { caption, chart } = items.get(names[index]);
      const next = h("div", row.caption);
      if (!next.isEqualNode(caption.firstChild)) refill(caption, next);
      chart.show({ ...row, span });
      if (row.problem) chart.setMessage(row.problem);
    }
  };
  return Object.assign(h("div.chart-stack", h("div.axis", h("div"), axis), list), { show });
}

// Swim lanes: for each value of a label, how anomalous its series were over time.

import { fill, h } from "../dom.js";
import { formatFactor, plural } from "../format.js";
import { formatSpan, ms } from "../time.js";
import { Plot, colour } from "./plot.js";

const LANE_PX = 26;
// The plot's top padding and its time axis.
const FRAME_PX = 36;
// Past this, a higher significance makes a cell no darker. More series always do.
const MOST_SIGNIFICANCE = 8;
const SILENCE_SIGNIFICANCE = 3;
// In a quiet period the darkest cell may be a single blip, which is not to look alarming.
const LEAST_FULL_WEIGHT = 12;

const weight = ({ series, significance }) =>
  series * Math.log2(1 + Math.min(significance ?? SILENCE_SIGNIFICANCE, MOST_SIGNIFICANCE));

class Lanes extends Plot {
  #shown = {};

  /** Show `groups` as the API gives them, in cells of `width`. The `chosen` span is outlined. */
  show({ span, width, groups, chosen }) {
    const lanes = groups.map(({ cells }) => new Map(cells.map((cell) => [ms(cell.start), cell])));
    this.#shown = { width, lanes, chosen };
    this.dataset.lanes = lanes.length;
    this.setMessage(lanes.length ? null : "No anomalies in this period");
    this.setHeight(Math.max(lanes.length, 3) * LANE_PX + FRAME_PX).draw(span);
  }

  /** The period of the cell at a time. */
  periodAt(time) {
    const start = Math.floor(time / this.#shown.width) * this.#shown.width;
    return [start, start + this.#shown.width];
  }

  columns() {
    const middles = [];
    const { width } = this.#shown;
    for (let at = this.periodAt(this.span[0])[0]; at < this.span[1]; at += width) {
      middles.push(Math.min(Math.max(at + width / 2, this.span[0]), this.span[1]));
    }
    return [middles, middles.map(() => 0)];
  }

  options() {
    return {
      yRange: [0, 1],
      yAxis: { show: false },
      padding: [10, 22, 0, 22],
      series: [{ paths: () => null, points: { show: false } }],
    };
  }

  paint({ ctx, x, width: right, height }) {
    const { width, lanes, chosen } = this.#shown;
    const weights = lanes.flatMap((cells) => [...cells.values()].map(weight));
    const full = Math.log1p(Math.max(LEAST_FULL_WEIGHT, ...weights));
    for (const [index, cells] of lanes.entries()) {
      const top = index * LANE_PX + 1;
      Object.assign(ctx, { fillStyle: colour("sunken"), globalAlpha: 0.6 });
      ctx.fillRect(0, top, right, LANE_PX - 2);
      ctx.fillStyle = colour("critical");
      for (const [start, cell] of cells) {
        ctx.globalAlpha = 0.15 + 0.85 * (Math.log1p(weight(cell)) / full) ** 2;
        ctx.fillRect(x(start), top, Math.max(x(start + width) - x(start) - 1, 2), LANE_PX - 2);
      }
    }
    if (!chosen) return;
    Object.assign(ctx, { strokeStyle: colour("accent"), lineWidth: 2, globalAlpha: 1 });
    ctx.strokeRect(x(chosen[0]), 0, x(chosen[1]) - x(chosen[0]), height);
  }

  tip(index) {
    const period = this.periodAt(this.plot.data[0][index]);
    const cell = this.#shown.lanes[Math.floor(this.plot.cursor.top / LANE_PX)]?.get(period[0]);
    return [
      h("span.muted", formatSpan(...period)),
      h("strong", cell ? plural(cell.series, "anomalous series", "anomalous series") : "Normal"),
      cell?.significance > 0 && h("span", `Up to ${formatFactor(cell.significance)} the threshold`),
    ];
  }
}

customElements.define("swim-lanes", Lanes);

/** The lanes, with `name(group)` beside each. A drag, a click or Enter calls `onChoose(span)`. */
export function swimLanes({ onChoose }) {
  const label = "Anomalies over time. Drag over a period, or use the arrow keys and Enter.";
  const chart = Object.assign(new Lanes(), { onDrag: onChoose });
  chart.onPick = (time) => onChoose(chart.periodAt(time));
  chart.setUp(3 * LANE_PX + FRAME_PX, label, true);
  const names = h("ul.lane-names");
  let signature;
  const show = (data, name) => {
    chart.show(data);
    const next = JSON.stringify([data.by, location.hash, data.groups.map(({ value }) => value)]);
    if (next === signature) return;
    signature = next;
    fill(
      names,
      data.groups.map((group) => h("li", name(group))),
    );
  };
  return Object.assign(h("div.lanes", names, chart), { show });
}

// A second opinion on a series, by one of the methods that look back over its history.

import { post } from "../api.js";
import { curve } from "../chart/curve.js";
import { fill, h } from "../dom.js";
import { plural } from "../format.js";
import { card, select, sentence, state } from "../parts/basics.js";
import { ms } from "../time.js";

const FORECAST_STEPS = 24;
const METHODS = [
  ["", "Whichever suits"],
  ["structural", "Bayesian structural"],
  ["select", "Best forecasting form"],
  ["vote", "Vote of six models"],
  ["gesd", "Generalized ESD"],
];

export function lookBack(series) {
  const method = select({ "aria-label": "Method" }, METHODS);
  const result = h(
    "div.stack.tight",
    { "aria-live": "polite" },
    h("p.muted", "Judge the last weeks again, with hindsight and by another method."),
  );
  const onclick = async () => {
    button.disabled = true;
    fill(result, state(null, "Analyzing. This can take half a minute…"));
    try {
      const request = {
        ...series,
        method: method.value || undefined,
        forecast: FORECAST_STEPS,
        points: true,
      };
      fill(result, render(await post("analyses", request)));
    } catch (error) {
      fill(result, state("No analysis", sentence(error.message)));
    }
    button.disabled = false;
  };
  const button = h("button", { onclick }, "Analyze");
  return card("Look back", h("div.row", method, button), result);
}

function render({ method, points, forecast, anomalies, notes, step, confidence }) {
  const chart = curve({ height: 240, label: `The analysis by ${method}` });
  const span = [points[0], forecast.at(-1) ?? points.at(-1)].map((point) => ms(point.timestamp));
  chart.show({ span, history: points, forecast });
  const found = plural(anomalies.length, "anomaly", "anomalies");
  const percent = Number((confidence * 100).toFixed(2));
  return [
    h(
      "p",
      h("strong", found),
      ` in ${plural(points.length, "value")} at a step of ${step}, by the method ${method} at ${percent}% confidence.`,
    ),
    chart,
    notes.map((note) => h("small", note)),
  ];
}

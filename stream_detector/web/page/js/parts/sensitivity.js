// The sensitivity slider, and the words for what a preview found.

import { get } from "../api.js";
import { fill, h } from "../dom.js";
import { plural } from "../format.js";

const STOPS = [0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.75, 0.9, 1, 1.2, 1.5, 2, 3, 4];

export const allOverrides = async () => (await get("overrides", { limit: 1000 })).overrides;

export function describeCounts({ alerts_before, alerts_after, anomalies_before, anomalies_after }) {
  const change = (after, before, ...names) =>
    `${plural(after, ...names)} ${after === before ? "as before" : `instead of ${before.toLocaleString("en")}`}`;
  const anomalies = change(anomalies_after, anomalies_before, "anomaly", "anomalies");
  return `${change(alerts_after, alerts_before, "alert")}; ${anomalies}`;
}

/** A slider that rests at `usual`. Its `chosen()` is null until it has been given a value. */
export function sensitivitySlider(first, onChange, usual = 1) {
  let chosen = first;
  const stops = [...new Set([...STOPS, usual, first ?? usual])].sort((a, b) => a - b);
  const output = h("output");
  const describe = () => {
    const text = chosen === null ? "Unchanged" : `${chosen}×`;
    input.value = stops.indexOf(chosen ?? usual);
    input.setAttribute("aria-valuetext", fill(output, text).textContent);
    reset.hidden = chosen === null;
  };
  const choose = (value) => {
    chosen = value;
    describe();
    onChange();
  };
  const oninput = () => choose(stops[input.value]);
  const input = h("input", { type: "range", min: 0, max: stops.length - 1, oninput });
  const reset = h("button.quiet", { type: "button", onclick: () => choose(null) }, "Reset");
  describe();
  const element = h("div.row.sensitivity", h("label.row", "Sensitivity", input), output, reset);
  return Object.assign(element, { chosen: () => chosen });
}

// The range of time that a view shows: a preset that follows the present, or a fixed span.

import { adjust, here } from "../address.js";
import { h } from "../dom.js";
import { humanize } from "../format.js";
import { DAY, HOUR, SECOND, iso, ms } from "../time.js";

export const PRESETS = { hour: HOUR, day: DAY, week: 7 * DAY, month: 30 * DAY, year: 365 * DAY };
const SHORTEST_MS = 10 * SECOND;
const LONGEST_MS = 10 * PRESETS.year;

/** The parameters of a view that shows a span. */
export const spanParameters = ([start, end]) => ({ start: iso(start), end: iso(end) });

/**
 * Controls for the range, which call `onChange`. `resolve(latest, usual)` gives the span to show;
 * a preset ends at `latest`, and runs on by the share `ahead` of its length. The URL's `at` moves it
 * back to hold that time.
 */
export function timeRange({ ahead = 0, onChange }) {
  let shown = null;
  const change = (parameters) => {
    adjust(
      { range: null, start: null, end: null, at: null, bar: null, ...parameters },
      { undoable: true },
    );
    onChange();
  };
  const zoomTo = ([start, end]) => {
    const length = Math.min(Math.max(end - start, SHORTEST_MS), LONGEST_MS);
    const first = Math.round((start + end - length) / 2 / SECOND) * SECOND;
    shown = [first, first + Math.round(length / SECOND) * SECOND];
    change(spanParameters(shown));
  };
  const mover = (sign, label, from, to) => {
    const onclick = () =>
      shown && zoomTo([from, to].map((share) => shown[0] + share * (shown[1] - shown[0])));
    return h("button", { onclick, "aria-label": label, title: label }, sign);
  };
  const presets = Object.keys(PRESETS).map((range) =>
    h("button", { value: range, onclick: () => change({ range }) }, humanize(range)),
  );
  const movers = [
    mover("←", "Earlier", -0.5, 0.5),
    mover("−", "Zoom out", -0.5, 1.5),
    mover("+", "Zoom in", 0.25, 0.75),
    mover("→", "Later", 0.5, 1.5),
  ];
  const resolve = (latest, usual) => {
    const { range, start, end, at } = here().parameters;
    const preset = ms(start) < ms(end) ? null : Object.hasOwn(PRESETS, range) ? range : usual;
    const length = PRESETS[preset];
    const last = ms(at) + length / 2 < latest ? ms(at) + length / 2 : latest;
    for (const button of presets) {
      button.setAttribute("aria-pressed", button.value === preset && last === latest);
    }
    shown = preset
      ? [last - length, last + Math.max(length * ahead, SECOND)]
      : [ms(start), ms(end)];
    return shown;
  };
  const group = (label, buttons) =>
    h("div.segments", { role: "group", "aria-label": label }, buttons);
  return { element: h("div.row", group("Range", presets), group("Move", movers)), resolve, zoomTo };
}

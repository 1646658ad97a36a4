// A table of series with their latest verdicts.

import { incidentLink, seriesLink } from "../address.js";
import { h } from "../dom.js";
import { formatNumber, formatRange } from "../format.js";
import { ago, badge, seriesName, table } from "./basics.js";

/** A series' state in a word. */
export function stateBadge({ ignored, ended, silent, incident, anomalous, warming_up }) {
  if (ignored || ended) return badge(ignored ? "ignored" : "ended", "plain");
  if (silent) return badge("silent", "warning");
  if (anomalous) return badge("anomalous", "critical");
  if (incident) return badge("recovering", "warning");
  return warming_up ? badge("warming up", "plain") : badge("normal", "good");
}

export function seriesTable(series, { title = "Series", name = seriesName, seen = true } = {}) {
  const linkedState = (one) =>
    one.incident ? h("a", { href: incidentLink(one.incident) }, stateBadge(one)) : stateBadge(one);
  return table(
    [
      [title, (one) => h("a", { href: seriesLink(one) }, name(one))],
      ["State", linkedState],
      [
        "Value",
        (one) => [formatNumber(one.value), one.counter && one.value !== null && h("small", "/s")],
        ".number",
      ],
      ["Expected range", formatRange, ".number.wide-only"],
      seen && [
        "Last value",
        (one) => one.timestamp && ago(one.timestamp),
        ".number.muted.wide-only",
      ],
    ],
    series,
  );
}

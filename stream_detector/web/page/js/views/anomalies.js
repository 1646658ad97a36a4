// The anomalies of all series, or of those that fit a filter.

import { seriesHere } from "../address.js";
import { get } from "../api.js";
import { fill, h } from "../dom.js";
import { formatSeries } from "../format.js";
import { isOutage, keepFresh, latestOnly } from "../live.js";
import { anomalyPanel, loadBars, significanceFilter } from "../parts/anomaly-panel.js";
import { errorState, seriesName } from "../parts/basics.js";
import { timeRange } from "../parts/range.js";
import { saveButton } from "../parts/saved-views.js";
import { searchBox, searchText } from "../parts/search.js";
import { formatTime, ms } from "../time.js";

export function anomaliesView() {
  const foot = h("div");
  const load = async () => {
    const scope = { ...seriesHere(), q: searchText() };
    const span = range.resolve(Date.now(), "week");
    const found = await loadBars(scope, span);
    const [latest] = found.length ? [] : (await get("anomalies", { ...scope, limit: 1 })).anomalies;
    return { scope, span, found, latest };
  };
  const show = ({ scope, span, found, latest }) => {
    panel.show(scope, span, found);
    offerLatest(latest && ms(latest.timestamp), span);
  };
  const offerLatest = (time, [start, end]) => {
    const text =
      time && (time < start || time >= end) ? `Go to the latest anomaly, ${formatTime(time)}` : "";
    const onclick = () => range.zoomTo([time - (end - start) * 0.9, time + (end - start) * 0.1]);
    if (foot.textContent !== text) fill(foot, text !== "" && h("button", { onclick }, text));
  };
  const fail = (error) => (isOutage(error) && panel.chart.span) || fill(foot, errorState(error));
  const refresh = latestOnly(load, show, fail);
  const range = timeRange({ ahead: 0.01, onChange: refresh });
  const panel = anomalyPanel({ height: 190, controls: significanceFilter(refresh) });
  const name = () => `Anomalies of ${searchText() || formatSeries(seriesHere()) || "all series"}`;
  const head = h(
    "div.row.apart",
    h("h1", "Anomalies ", seriesName(seriesHere())),
    saveButton(() => [name(), location.hash]),
  );
  const body = h(
    "section.card.stack.tight",
    h("div.row.apart", searchBox("Only these series", refresh), range.element),
    panel.chart,
    panel.element,
    foot,
  );
  return keepFresh(h("div.stack", head, body), refresh);
}

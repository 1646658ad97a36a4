// Swim lanes by any label, and under them all series ranked for a period that is dragged over.

import { adjust, here, link } from "../address.js";
import { get } from "../api.js";
import { swimLanes } from "../chart/lanes.js";
import { fill, h } from "../dom.js";
import { plural } from "../format.js";
import { isOutage, keepFresh, latestOnly, region } from "../live.js";
import { errorState } from "../parts/basics.js";
import { groupMenu } from "../parts/groups.js";
import { spanParameters, timeRange } from "../parts/range.js";
import { keepSpan, rankingCard, spanHere } from "../parts/ranking.js";
import { saveButton } from "../parts/saved-views.js";
import { narrowedTo, searchBox, searchText } from "../parts/search.js";
import { DAY, HOUR, MINUTE, SECOND } from "../time.js";

const LANES = 16;
const MOST_CELLS = 100;
const WIDTHS = [
  ...[SECOND, MINUTE].flatMap((unit) => [1, 2, 5, 15, 30].map((count) => count * unit)),
  ...[1, 2, 6, 12].map((count) => count * HOUR),
  ...[1, 7, 70].map((count) => count * DAY),
];

export function exploreView() {
  let shown;
  const problem = h("div");
  const load = async () => {
    const span = range.resolve(Date.now(), "hour");
    const width = WIDTHS.find((one) => (span[1] - span[0]) / one <= MOST_CELLS) ?? WIDTHS.at(-1);
    const query = { ...spanParameters(span), q: searchText(), by: here().parameters.by };
    const found = await get("anomalies/groups", { ...query, width: `${width}ms`, limit: LANES });
    return { ...found, span, width };
  };
  const show = (found) => {
    shown = found;
    fill(problem);
    lanes.show({ ...found, chosen: spanHere("period") }, (group) => laneName(found.by, group));
    menu.refresh();
    const hidden = found.total - found.groups.length;
    fill(rest, hidden > 0 && `${plural(hidden, "quieter lane")} not shown.`);
  };
  const fail = (error) => (isOutage(error) && shown) || fill(problem, errorState(error));
  const refresh = latestOnly(load, show, fail);
  const choose = (span) => {
    keepSpan("period", span);
    if (shown) show(shown);
    ranking.refresh();
  };
  const regroup = (by) => {
    adjust({ by });
    refresh();
  };
  const range = timeRange({ ahead: 0.01, onChange: refresh });
  const lanes = swimLanes({ onChoose: choose });
  const rest = h("small");
  const menu = region(
    () => shown && { by: shown.by, labels: shown.labels },
    (found) => found && groupMenu("Lanes by", found, found.by, regroup),
    { live: false, placeholder: null },
  );
  const ranking = rankingCard(
    h(
      "div.row",
      h("button", { onclick: () => range.zoomTo(spanHere("period")) }, "Zoom in"),
      h("button.quiet", { onclick: () => choose(null) }, "Clear"),
    ),
  );
  const search = searchBox("Only these series", () => [refresh(), ranking.refresh()]);
  const body = h(
    "section.card.stack.tight",
    { "aria-label": "Swim lanes" },
    h("div.row.apart", h("div.row", search, menu), range.element),
    problem,
    lanes,
    h("div.row.apart", h("small", "Drag over any period to rank all series for it."), rest),
  );
  const save = saveButton(() => [`Lanes of ${searchText() || "all series"}`, location.hash]);
  const view = h("div.stack", h("div.row.apart", h("h1", "Explore"), save), body, ranking);
  return keepFresh(view, refresh);
}

/** A lane's name links to that lane alone. */
function laneName(by, { value }) {
  const href = link("/explore", { ...here().parameters, q: narrowedTo(by, value), by: null });
  const text = value ?? `No ${by}`;
  return h(value === null ? "a.muted" : "a", { href, title: text }, text);
}

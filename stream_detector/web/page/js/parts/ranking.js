// "What changed here?": all series, ranked by how unusual they were in a chosen period.

import { adjust, here, link } from "../address.js";
import { get } from "../api.js";
import { chartStack, loadHistories } from "../chart/stack.js";
import { fill, h } from "../dom.js";
import { formatChange, formatFactor, formatNumber } from "../format.js";
import { latestOnly, oneAtATime } from "../live.js";
import { formatSpan, ms } from "../time.js";
import { card, errorState, inLine, partialNote, seriesAnchor, state } from "./basics.js";
import { spanParameters } from "./range.js";
import { searchText } from "./search.js";
import { countSeries } from "./situations.js";

const FIRST_ROWS = 10;
const MOST_ROWS = 50;
// The charts show this many times the period before it, and one time after.
const CONTEXT = 2;

const spanText = (span) => span && Object.values(spanParameters(span)).join("/");

/** The span that the URL holds under `name`, or null. */
export function spanHere(name) {
  const span = here().parameters[name]?.split("/").map(ms);
  return span && span[0] < span[1] ? span : null;
}

export const keepSpan = (name, span) => adjust({ [name]: spanText(span) });

/** A link to the ranking for a period, under swim lanes of the time around it. */
export function rankingLink([start, end]) {
  const around = spanParameters([start - CONTEXT * (end - start), end + (end - start) / 2]);
  return link("/explore", { ...around, period: spanText([start, end]) });
}

/** The card for the URL's `period`. It loads when `refresh` is called. `controls` go in its head. */
export function rankingCard(controls) {
  let limit = FIRST_ROWS;
  const [head, foot, stack] = [h("div.stack.tight"), h("div.row"), chartStack()];
  const load = async () => {
    const period = spanHere("period");
    element.hidden = !period;
    if (!period) return null;
    fill(head, h("p.muted", `Ranking all series for ${formatSpan(...period)}…`));
    const found = await get("ranking", { ...spanParameters(period), q: searchText(), limit });
    const [start, end] = period;
    const last = Math.max(end, Math.min(end + (end - start), Date.now()));
    const span = [start - CONTEXT * (end - start), last];
    return { ...found, period, span, histories: await loadHistories(found.series, span) };
  };
  const more = () => {
    limit = MOST_ROWS;
    refresh();
  };
  const show = (found) => {
    if (!found) return;
    const { series, total, period, span, histories } = found;
    const row = (one, index) => ({
      ...histories[index],
      series: one,
      chosen: period,
      caption: [seriesAnchor(one, spanParameters(span)), h("small", describe(one))],
    });
    const summary = `${countSeries(total)}, the most unusual in ${formatSpan(...period)} first.`;
    const none = state("Nothing to rank", "No values are kept for this period and search.");
    fill(head, partialNote(found), total ? h("p.muted", summary) : none);
    stack.hidden = !total;
    stack.show(span, series.map(row));
    fill(foot, limit < Math.min(total, MOST_ROWS) && h("button", { onclick: more }, "Show more"));
  };
  const fail = (error) => {
    stack.hidden = true;
    fill(head, errorState(error));
    fill(foot, h("button", { onclick: refresh }, "Try again"));
  };
  const refresh = oneAtATime(latestOnly(load, show, fail));
  const element = card("What changed here?", controls, head, stack, foot);
  element.hidden = stack.hidden = true;
  refresh();
  return Object.assign(element, { refresh });
}

function describe({ direction, value, expected, score }) {
  if (direction === "silent") return "Stopped reporting";
  const change = expected ? formatChange(value, expected) : formatNumber(value);
  return inLine(
    `${change} on average`,
    score < 1 ? "within its range" : `${formatFactor(score)} the threshold`,
  );
}

// What the views of situations share.

import { situationLink } from "../address.js";
import { get } from "../api.js";
import { h } from "../dom.js";
import { plural } from "../format.js";
import { MINUTE, ms } from "../time.js";
import { ago, badge, labelChips, listItem, seriesName } from "./basics.js";
import { verdictBadge } from "./feedback.js";
import { lasted } from "./incidents.js";

const STEPS_BEFORE = 30;

export const isOpen = (situation) => situation.status !== "resolved";

export const countSeries = (count) => plural(count, "series", "series");

/** What a situation is called: its only series, or its size and place. */
export function situationName({ labels, series, members }) {
  if (series === 1 && members.length === 1) return seriesName(members[0]);
  const isPlaced = Object.keys(labels).length > 0;
  return h(
    "span.name",
    h("span.metric", countSeries(series)),
    isPlaced && " in",
    labelChips(labels),
  );
}

/** The situation's own period, and a span around it with enough before to show what is usual. */
export async function loadSpan({ members, started_at, ended_at, timestamp }) {
  const [{ metric, labels } = {}] = members;
  const state = metric ? await get("models", { metric, labels }).catch(() => ({})) : {};
  const step = state.step_ms || MINUTE;
  const latest = Math.max(state.silent ? Date.now() : ms(state.timestamp ?? 0), ms(timestamp));
  const [start, end] = [ms(started_at), ended_at ? ms(ended_at) : latest];
  const before = Math.max(STEPS_BEFORE * step, end - start);
  const last = Math.min(end + before / 3, Math.max(latest, end)) + step;
  return { step, period: [start, end + step], span: [start - before, last] };
}

/** The first member of each metric, then the second of each, and so on, so that a few show much. */
export function variedFirst(members) {
  const byMetric = Map.groupBy(members, (member) => member.metric);
  const turn = (member) => byMetric.get(member.metric).indexOf(member);
  return members.toSorted((a, b) => turn(a) - turn(b));
}

/** The part of a span in which a member was wrong. */
export const memberHighlight = (member, { step, period }) => [
  ms(member.started_at) - step / 2,
  period[1],
];

/** A list of situations. */
export function situationList(situations) {
  const item = (situation) => {
    const title = h("a", { href: situationLink(situation.situation) }, situationName(situation));
    const head = [isOpen(situation) && [badge("open", situation.severity), " "], title];
    const when = [
      ago(situation.started_at),
      !isOpen(situation) && ` · lasted ${lasted(situation)}`,
    ];
    return listItem([head, " ", verdictBadge(situation.verdict)], when, situation.reason);
  };
  return h("ul.list", situations.map(item));
}

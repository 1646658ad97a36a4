// What the views of incidents share.

import { incidentLink } from "../address.js";
import { get } from "../api.js";
import { h } from "../dom.js";
import { DAY, MINUTE, formatDuration, ms } from "../time.js";
import { ago, badge, listItem, sentence, seriesName } from "./basics.js";
import { spanParameters } from "./range.js";

const STEPS_BEFORE = 90;
const LEAST_POINTS = 10;
const PERIOD_MS = { day: DAY, week: 7 * DAY, month: 31 * DAY };

/**
 * What a chart of an incident shows: the span, which has enough before the incident to tell what
 * is usual, the history in it, and the incident's own part of it.
 */
export async function loadSurroundings(
  { metric, labels, started_at, ended_at, value, granularity },
  points,
) {
  const series = { metric, labels };
  const state = await get("models", series);
  const step = state.step_ms || MINUTE;
  const latest = value === null ? Date.now() : ms(state.timestamp ?? started_at);
  const start = ms(started_at) - (PERIOD_MS[granularity] ?? 0);
  const end = Math.max(ended_at ? ms(ended_at) : latest, start);
  const before = Math.max(STEPS_BEFORE * step, 3 * (end - start));
  const span = [start - before, Math.min(end + before / 3, Math.max(latest, end)) + step];
  const load = () => get("history", { ...series, ...spanParameters(span), points });
  let { history } = await load();
  // Long after the incident only hours or days are kept, and it takes more time to show a few.
  const isOld = ended_at && latest - end > DAY;
  for (const reach of isOld ? [DAY, 30 * DAY] : []) {
    if (history.length >= LEAST_POINTS) break;
    span[0] = Math.min(span[0], start - reach);
    span[1] = Math.max(span[1], Math.min(end + reach / 3, latest));
    ({ history } = await load());
  }
  return { span, history, highlight: [start - step / 2, ended_at ? end : span[1]] };
}

export const lasted = ({ started_at, ended_at }) => formatDuration(ms(ended_at) - ms(started_at));

/** Whether a rule is the user's, and not built in. */
export const isOwnRule = (rule) => rule !== "anomaly" && rule !== "silence";

/** The rules of the user's that an incident fired, or nothing. */
export function ruleNames({ rules }) {
  const own = rules.filter(isOwnRule);
  return own.length > 0 && `${own.length > 1 ? "rules" : "rule"} “${own.join("”, “")}”`;
}

/** A list of incidents. */
export function incidentList(incidents, { named = true } = {}) {
  const item = (incident) => {
    const href = incidentLink(incident.id);
    const isOpen = incident.status === "firing";
    const when = [ago(incident.started_at), !isOpen && ` · lasted ${lasted(incident)}`];
    const title = h("a", { href }, named ? seriesName(incident) : sentence(incident.reason));
    const head = [isOpen && [badge("open", incident.severity), " "], title];
    return listItem(head, when, named && sentence(incident.reason));
  };
  return h("ul.list", incidents.map(item));
}

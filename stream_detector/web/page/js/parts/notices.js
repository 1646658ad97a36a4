// Notices: what the detector has learned, and the feedback that it has had.

import { incidentLink, seriesLink, situationLink } from "../address.js";
import { h } from "../dom.js";
import { ago, listItem, sentence, seriesName } from "./basics.js";

/** A list of notices, each linked to its incident or to its time on its series' curve. */
export function noticeList(notices, { named = true } = {}) {
  const item = (notice) => {
    const { incident, situation, metric, timestamp, text } = notice;
    const href = incident
      ? incidentLink(incident)
      : metric && seriesLink(notice, { at: timestamp });
    if (situation) {
      return listItem(h("a", { href: situationLink(situation) }, sentence(text)), ago(timestamp));
    }
    if (!named || !metric) return listItem(sentence(text), ago(timestamp));
    return listItem(h("a", { href }, seriesName(notice)), ago(timestamp), sentence(text));
  };
  return h("ul.list", notices.map(item));
}

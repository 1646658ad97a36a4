// What is wrong with the detector itself, and the input that it could not use.

import { get } from "../api.js";
import { h } from "../dom.js";
import { formatNumber, humanize } from "../format.js";
import { region } from "../live.js";
import {
  ago,
  badge,
  card,
  figures,
  inLine,
  listItem,
  moment,
  partialNote,
  sentence,
  seriesAnchor,
  state,
} from "../parts/basics.js";
import { noticeList } from "../parts/notices.js";

// The kinds of notice that are about how input is read.
const INPUT_NOTICES = [
  "ignored_key",
  "missing_label",
  "raw_events",
  "mixed_counters",
  "type_corrected",
  "values_skipped",
];
const NOTICES = 10;
const SKIP_CAUSES = {
  duplicate: "The series already has a value at that time.",
  late: "The value is older than the series' models can still take.",
  future: "The value is far ahead of the series' others.",
};

export function healthView() {
  return h(
    "div.stack",
    h("h1", "Health"),
    region(() => get("status"), renderStatus),
    region(() => get("unused-input"), renderUnused),
    card("Notices about input", null, region(loadNotices, renderNotices)),
  );
}

const list = (items, render, none) =>
  items.length ? h("ul.list", items.map(render)) : state(null, none);

function renderStatus({ problems, series, shards, missing_shards, lag }) {
  const problem = ({ level, kind, text, since, worker }) =>
    listItem(
      [badge(level, level === "warning" ? level : "critical"), " ", sentence(text)],
      ago(since),
      inLine(humanize(kind), worker),
    );
  const counts = figures([
    ["Series", formatNumber(series)],
    ["Shards that answer", `${shards - missing_shards.length} of ${shards}`],
    ...Object.entries(lag).map(([stage, records]) => [`Unread by ${stage}`, formatNumber(records)]),
  ]);
  return card("Problems", null, counts, list(problems, problem, "No worker reports a problem."));
}

function renderUnused(found) {
  const rejected = ({ topic, cause, count, last_at, sample }) => {
    const payload = sample.payload ?? sample.payload_base64;
    const place = `Partition ${sample.partition}, offset ${sample.offset}`;
    return listItem(
      [h("code", topic), " ", badge(cause, "warning"), ` ${formatNumber(count)}`],
      ago(last_at),
      [
        `${place}: ${sample.error}`,
        Boolean(payload) && h("samp", sample.payload_base64 && "Base64: ", payload),
      ],
    );
  };
  const skipped = ({ metric, cause, count, sample }) =>
    listItem(
      [h("span.name", metric), " ", badge(cause, "plain"), ` ${formatNumber(count)}`],
      null,
      [
        `${SKIP_CAUSES[cause] ?? ""} Such as ${formatNumber(sample.value)} at `,
        moment(sample.timestamp),
        " for ",
        seriesAnchor(sample),
      ],
    );
  return h(
    "div.columns",
    card("Rejected records", null, list(found.rejected, rejected, "None in the last day.")),
    card("Skipped values", null, partialNote(found), list(found.skipped, skipped, "None.")),
  );
}

async function loadNotices() {
  const load = (kind) => get("notices", { kind, limit: NOTICES });
  return (await Promise.all(INPUT_NOTICES.map(load))).flatMap((page) => page.notices);
}

function renderNotices(notices) {
  const none = "None. A key that is dropped although it tells series apart is named here.";
  return notices.length ? noticeList(notices) : state(null, none);
}

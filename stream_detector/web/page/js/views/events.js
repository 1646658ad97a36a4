// Events, and the form for a maintenance window or any other.

import { post } from "../api.js";
import { h } from "../dom.js";
import { humanize } from "../format.js";
import { badge, deleteButton } from "../parts/basics.js";
import {
  choiceField,
  describeMatch,
  field,
  fields,
  formPage,
  group,
  matchFields,
  matchOf,
  number,
  numberField,
  onlyFor,
  origin,
  text,
} from "../parts/form.js";
import { listPage } from "../parts/list-page.js";
import { HOUR, formatSpan, fromField, ms, toField, zoneName } from "../time.js";

const EFFECTS = {
  suppress: "Suppresses alerts",
  widen: "Widens the threshold",
  annotate: "Only annotates",
  expect_silence: "Excuses silence",
};

export function eventsView() {
  const columns = [
    [
      "Event",
      (event) => [
        h("span.name", event.title || humanize(event.kind)),
        " ",
        h("small", event.title ? event.kind : ""),
      ],
    ],
    ["State", phase],
    ["When", (event) => formatSpan(event.start, event.end)],
    ["Series", (event) => describeMatch(event.match)],
    ["Effect", ({ effect, factor }) => [EFFECTS[effect], effect === "widen" && ` ${factor}×`]],
    [
      "",
      (event) =>
        deleteButton(
          `the event “${event.title || event.kind}”`,
          `events/${encodeURIComponent(event.id)}`,
        ),
      ".number",
    ],
  ];
  const whenEmpty =
    "Maintenance windows, deploys and news from feeds appear here, and on the charts of the series that they match.";
  return listPage("events", { columns, adding: "Add maintenance", whenEmpty });
}

function phase({ start, end }) {
  if (Date.now() < ms(start)) return badge("upcoming", "info");
  return Date.now() < ms(end) ? badge("active", "warning") : badge("over", "plain");
}

export function eventForm() {
  const effect = choiceField("Effect", "effect", Object.entries(EFFECTS));
  const time = (label, name, value) =>
    field(`${label} (${zoneName()})`, name, {
      type: "datetime-local",
      value: toField(value),
      required: true,
    });
  const submit = (values) =>
    post("events", {
      title: text(values, "title"),
      kind: text(values, "kind"),
      match: matchOf(values),
      start: fromField(text(values, "start")),
      end: fromField(text(values, "end")),
      effect: text(values, "effect"),
      factor: number(values, "factor"),
    });
  return formPage({
    title: "Add a maintenance window",
    intro: "While it lasts, the values of the series that it matches are kept out of their models.",
    parts: [
      fields(
        field("Title", "title", { placeholder: "Database upgrade", maxlength: 1000 }),
        field("Kind", "kind", { value: "maintenance", required: true }),
      ),
      matchFields(),
      group(
        "When, and to what effect",
        fields(time("Start", "start", Date.now()), time("End", "end", Date.now() + HOUR), effect),
        onlyFor(
          effect,
          ["widen"],
          numberField("Factor", "factor", { value: 2, min: 1, required: true }),
        ),
      ),
    ],
    action: "Add window",
    done: "The window is added.",
    back: origin("#/events"),
    submit,
  });
}

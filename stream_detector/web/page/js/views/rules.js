// Rules, and the form for a new one.

import { ApiError, post } from "../api.js";
import { h } from "../dom.js";
import { formatNumber } from "../format.js";
import { badge, deleteButton } from "../parts/basics.js";
import {
  SCHEDULE_HINT,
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
import { formatTime, fromField, zoneName } from "../time.js";
import { overridesCard } from "./overrides.js";

const KINDS = [
  ["anomaly", "The models find an anomaly"],
  ["bound", "It crosses a fixed bound"],
  ["change", "It changes by a percentage"],
  ["silence", "It stops reporting"],
];
const DIRECTIONS = [
  ["both", "Up or down"],
  ["up", "Up"],
  ["down", "Down"],
];
const AGAINST = {
  previous: "the one before",
  day: "a day earlier",
  week: "a week earlier",
  year: "a year earlier",
};
const PERIODS = { value: "Each value", day: "Each day", week: "Each week", month: "Each month" };
const SEVERITIES = [
  ["info", "Info"],
  ["warning", "Warning"],
  ["critical", "Critical"],
];

export function rulesView() {
  const command = ({ action, process, target }) =>
    h("div", h("code", `${action} ${process}`), ` on ${target}`);
  const removal = ({ name, source }) =>
    source === "added"
      ? deleteButton(`the rule “${name}”`, `rules/${encodeURIComponent(name)}`)
      : h("small", "In the configuration");
  const columns = [
    ["Rule", (rule) => h("span.name", rule.name)],
    ["Severity", (rule) => badge(rule.severity, rule.severity)],
    ["Series", (rule) => describeMatch(rule.match)],
    [
      "Condition",
      (rule) => [
        describeCondition(rule.condition),
        rule.during && h("div", h("small", describeTimes(rule.during))),
      ],
    ],
    ["Commands", (rule) => rule.actions.map(command)],
    ["", removal, ".number"],
  ];
  const whenEmpty =
    "Anomalies and silence raise warnings without any. A rule sets a severity, a fixed limit or a command.";
  const rules = listPage("rules", { columns, adding: "Add rule", whenEmpty });
  return h("div.stack", rules, overridesCard());
}

function describeCondition({
  silence,
  direction,
  significance,
  tail_probability,
  above,
  below,
  change_percent,
  against,
  period,
}) {
  if (silence) return "Silence";
  const subject = period === "value" ? "A value" : `A ${period}`;
  if (change_percent) {
    const side = { both: "away from", up: "above", down: "below" }[direction];
    return `${subject} over ${change_percent}% ${side} ${AGAINST[against]}`;
  }
  const bounds = Object.entries({ above, below }).filter(([, bound]) => bound !== undefined);
  if (bounds.length)
    return `${subject} ${bounds.map(([side, bound]) => `${side} ${formatNumber(bound)}`).join(" or ")}`;
  return [
    { both: "An anomaly", up: "An upward anomaly", down: "A downward anomaly" }[direction],
    significance && `significance ≥ ${significance}×`,
    tail_probability && `tail probability ≤ ${tail_probability}`,
  ]
    .filter(Boolean)
    .join(", ");
}

function describeTimes({ schedule, dates, start, end }) {
  return [
    schedule,
    ...dates,
    start && `from ${formatTime(start)}`,
    end && `until ${formatTime(end)}`,
  ]
    .filter(Boolean)
    .join(", ");
}

export function ruleForm() {
  const kind = choiceField("Alert when", "kind", KINDS);
  const direction = () => choiceField("Direction", "condition.direction", DIRECTIONS);
  const period = () => choiceField("Judge", "condition.period", Object.entries(PERIODS));
  const time = (label, name) => field(`${label} (${zoneName()})`, name, { type: "datetime-local" });
  return formPage({
    title: "Add a rule",
    intro:
      "A rule raises an alert of its own severity, and can send a command. It replaces any added rule of the same name.",
    parts: [
      fields(
        field("Name", "name", { required: true, maxlength: 200 }),
        choiceField("Severity", "severity", SEVERITIES, "warning"),
      ),
      matchFields(),
      group(
        "Condition",
        kind,
        onlyFor(
          kind,
          ["anomaly"],
          direction(),
          numberField("Least significance", "condition.significance", { min: 1, placeholder: "1" }),
        ),
        onlyFor(
          kind,
          ["bound"],
          period(),
          numberField("Above", "condition.above"),
          numberField("Below", "condition.below"),
        ),
        onlyFor(
          kind,
          ["change"],
          period(),
          direction(),
          numberField("By more than, in percent", "condition.change_percent", { required: true }),
          choiceField("Compared with", "condition.against", Object.entries(AGAINST)),
        ),
      ),
      group(
        "Only at certain times (optional)",
        field("Schedule", "during.schedule", { hint: SCHEDULE_HINT }),
        fields(time("From", "during.start"), time("Until", "during.end")),
      ),
      group(
        "Command (optional)",
        fields(
          field("Action", "actions[0].action", { placeholder: "restart" }),
          field("Process", "actions[0].process"),
          field("Host", "actions[0].target", { hint: "{host} stands for the label “host”." }),
        ),
      ),
    ],
    action: "Add rule",
    done: "The rule is added.",
    back: origin("#/rules"),
    submit: (values) => post("rules", ruleOf(values)),
  });
}

function ruleOf(values) {
  const read = (prefix, reader, ...names) =>
    Object.fromEntries(names.map((name) => [name, reader(values, `${prefix}.${name}`)]));
  const unlessEmpty = (part) => (Object.values(part).some(Boolean) ? part : undefined);
  const condition = {
    ...read("condition", text, "direction", "against", "period"),
    ...read("condition", number, "significance", "above", "below", "change_percent"),
    silence: values.get("kind") === "silence",
  };
  if (values.get("kind") === "bound" && (condition.above ?? condition.below) === undefined) {
    throw new ApiError(400, "give a bound above, below or both", "condition.above");
  }
  const time = (...field) => fromField(text(...field));
  const during = unlessEmpty({
    ...read("during", text, "schedule"),
    ...read("during", time, "start", "end"),
  });
  const action = unlessEmpty(read("actions[0]", text, "action", "process", "target"));
  return {
    name: text(values, "name"),
    severity: text(values, "severity"),
    match: matchOf(values),
    condition,
    during,
    actions: action ? [action] : [],
  };
}

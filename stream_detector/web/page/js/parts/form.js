// Forms. A field is named by its path in the API, so that an error can be shown beside it.

import { here, seriesHere } from "../address.js";
import { fill, h, toast } from "../dom.js";
import { refreshAll } from "../live.js";
import { labelChips, select, sentence } from "./basics.js";

// About how long a change takes through Kafka to the shards.
const APPLY_MS = 1000;

export const SCHEDULE_HINT =
  "Such as “every Saturday”, “last Friday of the month 22:00-02:00” or “25 December”.";

/** Confirm a change, and show its effect as soon as there is one. */
export function confirmChange(text) {
  toast(text);
  setTimeout(refreshAll, APPLY_MS);
}

/** A page with one form. `submit(values)` sends it; after that, `done` is announced and `back` shown. */
export function formPage({ title, intro, parts, action, submit, done, back }) {
  const problem = h("p.problem", { role: "alert" });
  const button = h("button.primary", action);
  const onsubmit = async (event) => {
    event.preventDefault();
    fill(problem);
    for (const marked of form.querySelectorAll("[aria-invalid]"))
      marked.removeAttribute("aria-invalid");
    for (const old of form.querySelectorAll(".field .problem")) old.remove();
    button.disabled = true;
    try {
      await submit(new FormData(form));
      location.hash = back;
      confirmChange(done);
    } catch (error) {
      showError(form, problem, error);
    }
    button.disabled = false;
  };
  const head = h("div.stack.tight", h("h1", title), h("p.muted", intro));
  const foot = h("div.row", button, h("a.button", { href: back }, "Cancel"));
  const form = h("form.card.stack.narrow", { onsubmit }, head, parts, problem, foot);
  return form;
}

function showError(form, problem, { field: path, message }) {
  const control = path && form.querySelector(`[name="${CSS.escape(path)}"]:enabled`);
  if (!control) return fill(problem, sentence(message));
  control.setAttribute("aria-invalid", true);
  control.after(h("small.problem", { role: "alert" }, sentence(message.replace(`${path}: `, ""))));
  return control.focus();
}

/** A labelled input. `hint` goes under it; the other options are its attributes. */
export function field(label, name, { hint, ...attributes } = {}) {
  const input = h("input", { name, autocomplete: "off", ...attributes });
  return h("label.field", label, input, hint && h("small", hint));
}

export const numberField = (label, name, options) =>
  field(label, name, { type: "number", step: "any", ...options });

export const choiceField = (label, name, choices, chosen) =>
  h("label.field", label, select({ name }, choices, chosen));

export const fields = (...members) => h("div.fields", members);

export const group = (title, ...members) =>
  h("fieldset.stack.tight.divided", h("legend", title), members);

/** Fields that are shown, and sent, only while the choice in `chooser` is one of `values`. */
export function onlyFor(chooser, values, ...members) {
  const [choice, element] = [chooser.querySelector("select"), h("fieldset.fields", members)];
  const follow = () => (element.hidden = element.disabled = !values.includes(choice.value));
  choice.addEventListener("change", follow);
  follow();
  return element;
}

/** A field's text, or undefined if it is empty or hidden. */
export const text = (values, name) => values.get(name)?.trim() || undefined;

export const number = (values, name) => text(values, name) && Number(text(values, name));

/** The fields that choose series by patterns, filled in for the series in the URL, if any. */
export function matchFields() {
  const { metric, labels } = seriesHere();
  const literal = (name) => name.replace(/[*?[]/g, "[$&]");
  const pair = (name = "", value = "") =>
    fields(
      field("Label", "label-name", { value: name }),
      field("Label's value", "label-value", { value: literal(value) }),
    );
  const add = () => {
    adder.before(pair());
    adder.previousElementSibling.querySelector("input").focus();
  };
  const adder = h("div", h("button", { type: "button", onclick: add }, "Add a label"));
  const hint = "A * stands for any text, here and in a label's value.";
  return group(
    "Which series",
    field("Metric", "match.metric", {
      value: metric ? literal(metric) : labels ? "*" : "",
      placeholder: "orders*",
      required: true,
      hint,
    }),
    Object.entries(labels ?? {}).map(([name, value]) => pair(name, value)),
    adder,
  );
}

export function matchOf(values) {
  const patterns = values.getAll("label-value");
  const pairs = values
    .getAll("label-name")
    .map((name, index) => [name.trim(), patterns[index] || "*"]);
  return {
    metric: text(values, "match.metric"),
    labels: Object.fromEntries(pairs.filter(([name]) => name)),
  };
}

export const describeMatch = ({ metric, labels }) =>
  h("span", metric === "*" ? "All metrics" : metric, labelChips(labels));

/** Where a form returns to: the series that it was opened from, or else `list`. */
export const origin = (list) =>
  here().parameters.metric ? location.hash.replace(/^[^?]*/, "#/series") : list;

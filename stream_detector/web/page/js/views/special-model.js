// The form for a special model.

import { seriesHere } from "../address.js";
import { post } from "../api.js";
import { h } from "../dom.js";
import { seriesAnchor, state } from "../parts/basics.js";
import { SCHEDULE_HINT, field, formPage, origin, text } from "../parts/form.js";

export function specialModelForm() {
  const series = seriesHere();
  if (!series.metric) {
    return state("A special model belongs to one series", null, {
      action: h("a", { href: "#/" }, "Choose a series"),
    });
  }
  return formPage({
    title: "Add a special model",
    intro:
      "For times at which a series is different on purpose, such as a monthly job. The model learns what happens then, and from then on expects it.",
    parts: [
      h("div.field", "Series", seriesAnchor(series)),
      field("Schedule", "schedule", {
        required: true,
        maxlength: 200,
        hint: `${SCHEDULE_HINT} In the metric's time zone.`,
      }),
    ],
    action: "Add special model",
    done: "The special model is added.",
    back: origin("#/"),
    submit: (values) => post("special-models", { ...series, schedule: text(values, "schedule") }),
  });
}

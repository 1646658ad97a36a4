// The buttons with which a person judges an incident or a situation.

import { h, toast } from "../dom.js";
import { badge, sentence } from "./basics.js";
import { confirmChange } from "./form.js";

const NAMES = { real: "Real", false_alarm: "False alarm", new_normal: "New normal" };

export const verdictBadge = (verdict) =>
  Boolean(verdict) && badge(verdict, verdict === "real" ? "critical" : "plain");

/** `effects` says what each verdict does. `send(verdict)` gives one, or with null withdraws it. */
export function feedbackButtons(given, effects, send) {
  const sender = (verdict, confirmation) => async () => {
    try {
      await send(verdict);
      confirmChange(confirmation);
    } catch (error) {
      toast(sentence(error.message));
    }
  };
  const button = ([verdict, name]) =>
    h(
      verdict === given ? "button.primary" : "button",
      {
        onclick: sender(verdict, `Marked as “${name.toLowerCase()}”.`),
        title: effects[verdict],
        "aria-pressed": `${verdict === given}`,
      },
      name,
    );
  const undo = h("button.quiet", { onclick: sender(null, "The feedback is withdrawn.") }, "Undo");
  return h(
    "div.row.changes",
    { role: "group", "aria-label": "Feedback" },
    h("span.muted", "This is"),
    Object.entries(NAMES).map(button),
    given && given !== "new_normal" ? undo : null,
  );
}

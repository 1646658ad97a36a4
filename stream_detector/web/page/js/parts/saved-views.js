// Views that a user has saved. They are links, kept in this browser.

import { h, refill, toast } from "../dom.js";
import { recall, remember } from "../memory.js";

/** A button that saves the `[name, address]` that `describe` gives when it is pressed. */
export function saveButton(describe, { quiet = false } = {}) {
  const onclick = () => {
    const [name, address] = describe();
    const others = recall("views", []).filter((view) => view.name !== name);
    const isKept = remember("views", [...others, { name, address }]);
    toast(
      isKept
        ? `Saved “${name}” to the first view, in this browser.`
        : "This browser keeps no site data.",
    );
  };
  return h(quiet ? "button.quiet" : "button", { onclick }, "Save view");
}

/** The saved views; nothing if there are none. */
export function savedViews() {
  const element = h("div.row", { role: "group", "aria-label": "Saved views" });
  const forget = (name) => () => {
    remember(
      "views",
      recall("views", []).filter((view) => view.name !== name),
    );
    show();
  };
  const item = ({ name, address }) =>
    h(
      "span",
      h("a.name", { href: `#${address.slice(1)}` }, name),
      h("button.quiet", { onclick: forget(name), "aria-label": `Forget ${name}` }, "×"),
    );
  const show = () => {
    const views = recall("views", []);
    refill(element, views.length > 0 && h("span.muted", "Saved views"), views.map(item));
  };
  show();
  return element;
}

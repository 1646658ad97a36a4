// Paging through a list whose place is kept in the URL.

import { adjust, here } from "../address.js";
import { h } from "../dom.js";

/** The cursor of the page being shown, which the URL holds under `name`. */
export const cursor = (name) => here().parameters[name];

/** Buttons to the first page and the next, where there are such. `refresh` loads the list again. */
export function pager(name, next, refresh) {
  const go = (after) => () => {
    adjust({ [name]: after }, { undoable: true });
    refresh();
  };
  const first = cursor(name) && h("button", { onclick: go(null) }, "First page");
  return (
    (first || next) &&
    h("div.row", first || null, next && h("button", { onclick: go(next) }, "Next page"))
  );
}

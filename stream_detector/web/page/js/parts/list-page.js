// A view that is one paged table, with a button to add to it.

import { get } from "../api.js";
import { h } from "../dom.js";
import { humanize } from "../format.js";
import { region } from "../live.js";
import { state, table } from "./basics.js";
import { cursor, pager } from "./pager.js";

const ROWS = 50;

/** `name` is that of the route, the list in its answer and the view. */
export function listPage(name, { columns, adding, whenEmpty }) {
  const render = (page) => [
    page[name].length
      ? table(columns, page[name], { stacks: true })
      : state(`No ${name}`, whenEmpty),
    pager("after", page.next, list.refresh),
  ];
  const list = region(() => get(name, { limit: ROWS, after: cursor("after") }), render);
  const add = h("a.button.primary.changes", { href: `#/${name}/new` }, adding);
  return h("div.stack", h("div.row.apart", h("h1", humanize(name)), add), h("div.card", list));
}

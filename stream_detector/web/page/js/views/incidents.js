// All incidents, searched and grouped by the server.

import { adjust, here, link } from "../address.js";
import { get } from "../api.js";
import { h } from "../dom.js";
import { plural } from "../format.js";
import { region } from "../live.js";
import { partialNote, select, state } from "../parts/basics.js";
import { groupMenu, groupTable } from "../parts/groups.js";
import { incidentList } from "../parts/incidents.js";
import { cursor, pager } from "../parts/pager.js";
import { saveButton } from "../parts/saved-views.js";
import { narrowedTo, searchBox, searchText } from "../parts/search.js";

const ROWS = 25;
const GROUPS = 8;
const STATES = [
  ["firing", "Open"],
  ["resolved", "Resolved"],
];

export function incidentsView() {
  const filter = () => ({ q: searchText(), status: here().parameters.status ?? "firing" });
  const refresh = () => [groups.refresh(), list.refresh()];
  const change = (parameters) => {
    adjust({ ...parameters, after: null });
    refresh();
  };
  const renderGroups = (found) => {
    const narrowed = ({ value }) =>
      link("/incidents", { ...filter(), q: narrowedTo(found.by, value) });
    return (
      found.total > 0 &&
      h(
        "div.card.stack.tight",
        h(
          "div.row.apart.card-head",
          h("h2", "Where they are"),
          groupMenu("Group by", found, found.by, (by) => change({ by })),
        ),
        groupTable(found, "Incidents", narrowed),
      )
    );
  };
  const renderList = (page) => {
    const isOpen = filter().status === "firing";
    const title = isOpen ? `${plural(page.firing, "open incident")}, worst first` : "Newest first";
    const none = `No ${isOpen ? "open" : "resolved"} incidents`;
    return [
      partialNote(page),
      page.incidents.length
        ? [h("h2", title), incidentList(page.incidents)]
        : state(searchText() ? `${none} fit this search` : none),
      pager("after", page.next, list.refresh),
    ];
  };
  const groups = region(
    () => get("incidents/groups", { ...filter(), by: here().parameters.by, limit: GROUPS }),
    renderGroups,
    { placeholder: null, showsErrors: false },
  );
  const list = region(
    () => get("incidents", { ...filter(), limit: ROWS, after: cursor("after") }),
    renderList,
  );
  const onchange = (event) => change({ status: event.target.value });
  const controls = h(
    "div.row",
    searchBox("Search incidents", refresh, ["after"]),
    select({ onchange, "aria-label": "State" }, STATES, filter().status),
    saveButton(() => [`Incidents of ${searchText() || "all series"}`, location.hash]),
  );
  return h(
    "div.stack",
    h("div.row.apart", h("h1", "Incidents"), controls),
    groups,
    h("section.card", { "aria-label": "Incidents" }, list),
  );
}

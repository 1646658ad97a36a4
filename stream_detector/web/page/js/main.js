// Chooses the view that the URL names, and keeps the top bar up to date.

import { here } from "./address.js";
import { get } from "./api.js";
import { fill, h } from "./dom.js";
import { plural } from "./format.js";
import { keepFresh, latestOnly, run } from "./live.js";
import { errorState, sentence, shardNames, state } from "./parts/basics.js";
import { switchZone, zoneName } from "./time.js";
import { anomaliesView } from "./views/anomalies.js";
import { eventForm, eventsView } from "./views/events.js";
import { exploreView } from "./views/explore.js";
import { healthView } from "./views/health.js";
import { incidentView } from "./views/incident.js";
import { incidentsView } from "./views/incidents.js";
import { overrideForm } from "./views/overrides.js";
import { overview } from "./views/overview.js";
import { ruleForm, rulesView } from "./views/rules.js";
import { seriesView } from "./views/series.js";
import { situationView } from "./views/situation.js";
import { specialModelForm } from "./views/special-model.js";

// With more records than this unread, what is shown is not the present.
const BEHIND_RECORDS = 5000;

const VIEWS = [
  [/^\/$/, "Situations", overview],
  [/^\/situations\/(.+)$/, "Situation", (id) => situationView(decodeURIComponent(id))],
  [/^\/incidents$/, "Incidents", incidentsView],
  [/^\/explore$/, "Explore", exploreView],
  [/^\/health$/, "Health", healthView],
  [/^\/series$/, "Series", seriesView],
  [/^\/incidents\/(.+)$/, "Incident", (id) => incidentView(decodeURIComponent(id))],
  [/^\/anomalies$/, "Anomalies", anomaliesView],
  [/^\/events$/, "Events", eventsView],
  [/^\/events\/new$/, "New event", eventForm],
  [/^\/rules$/, "Rules", rulesView],
  [/^\/rules\/new$/, "New rule", ruleForm],
  [/^\/overrides\/new$/, "Quieten series", overrideForm],
  [/^\/special-models\/new$/, "New special model", specialModelForm],
  [
    /^/,
    "Not found",
    () =>
      state("There is no such view", null, {
        action: h("a", { href: "#/" }, "Go to the situations"),
      }),
  ],
];

const byId = (id) => document.getElementById(id);
const main = document.querySelector("main");

function showView() {
  const { path, parameters } = here();
  const [pattern, title, view] = VIEWS.find(([candidate]) => candidate.test(path));
  document.title = `${(view === seriesView && parameters.metric) || title} · stream-detector`;
  fill(byId("zone"), zoneName());
  for (const anchor of document.querySelectorAll("nav a")) {
    const isCurrent =
      (anchor.hash.slice(2) || "situations") === (path.split("/")[1] || "situations");
    if (isCurrent) anchor.setAttribute("aria-current", "page");
    else anchor.removeAttribute("aria-current");
  }
  try {
    fill(main, view(...path.match(pattern).slice(1)));
  } catch (error) {
    fill(main, errorState(error));
  }
}

function showHealth(tone, word, warning) {
  const [pulse, banner] = [byId("pulse"), byId("banner")];
  pulse.className = `pulse ${tone}`;
  // Screen readers announce these two whenever they are written.
  if (pulse.textContent !== word) fill(pulse, word);
  if (banner.textContent !== (warning ?? "")) fill(banner, warning);
  banner.hidden = !warning;
}

function showCount(id, count, what) {
  Object.assign(fill(byId(id), count), { hidden: !count, title: plural(count, what) });
}

function showStatus([status, situations, incidents]) {
  showCount("situation-count", situations.firing, "open situation");
  showCount("incident-count", incidents.firing, "open incident");
  showCount("problem-count", status.problems.length, "problem");
  const [error, ...errors] = status.problems.filter((problem) => problem.level !== "warning");
  const missing = status.missing_shards;
  const unread = Object.values(status.lag).reduce((sum, records) => sum + records, 0);
  if (missing.length === status.shards) {
    showHealth(
      "critical",
      "Not watching",
      "No shard answers. The worker is waiting for Kafka, or is still recovering.",
    );
  } else if (missing.length) {
    const effect = "Series there are not being watched, and are missing here.";
    showHealth(
      "warning",
      "Partial",
      `No answer from ${shardNames(missing)} of ${status.shards}. ${effect}`,
    );
  } else if (error) {
    const others = errors.length ? ` Health lists ${errors.length} more.` : "";
    showHealth("critical", "Problem", sentence(error.text) + others);
  } else if (!status.ready) {
    showHealth(
      "warning",
      "Not ready",
      "This worker is waiting for Kafka, or is recovering. What is shown may be out of date.",
    );
  } else if (unread > BEHIND_RECORDS) {
    showHealth(
      "warning",
      "Catching up",
      "The worker is catching up with its topics, so what is shown may be out of date.",
    );
  } else {
    showHealth("good", "Live");
  }
}

function showFailure(error) {
  if (error.status === 401)
    showHealth(
      "critical",
      "Signed out",
      "The token has changed. Reload the page to sign in again.",
    );
  else
    showHealth(
      "critical",
      "Offline",
      `${sentence(error.message)} What is shown may be out of date. Trying again…`,
    );
}

function focusSearch(event) {
  const search = main.querySelector("input[type=search]");
  if (event.key !== "/" || !search || event.target.matches("input, select")) return;
  event.preventDefault();
  search.focus();
}

addEventListener("hashchange", () => {
  showView();
  scrollTo(0, 0);
  main.focus({ preventScroll: true });
});
addEventListener("keydown", focusSearch);
byId("skip").addEventListener("click", () => main.focus());
byId("zone").addEventListener("click", () => {
  switchZone();
  showView();
});

const open = (route) => get(route, { status: "firing", limit: 1 });
const loadStatus = () => Promise.all([get("status"), open("situations"), open("incidents")]);
// The server refuses a reader's changes. Hiding the controls only spares the attempt.
get("access").then(
  ({ read_only }) => document.body.classList.toggle("read-only", read_only),
  () => {},
);
keepFresh(byId("pulse"), latestOnly(loadStatus, showStatus, showFailure));
showView();
run();

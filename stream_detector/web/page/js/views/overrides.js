// Quietening: the overrides in force, and the form that previews one before it is saved.

import { here, link, seriesHere } from "../address.js";
import { post } from "../api.js";
import { legend } from "../chart/curve.js";
import { chartStack } from "../chart/stack.js";
import { fill, h } from "../dom.js";
import { latestOnly, oneAtATime, region } from "../live.js";
import {
  card,
  deleteButton,
  errorState,
  inLine,
  partialNote,
  sentence,
  seriesAnchor,
  state,
  table,
} from "../parts/basics.js";
import { choiceField, field, fields, formPage, origin, text } from "../parts/form.js";
import { selector } from "../parts/search.js";
import { allOverrides, describeCounts, sensitivitySlider } from "../parts/sensitivity.js";
import { countSeries } from "../parts/situations.js";
import { SECOND, formatSpan, ms } from "../time.js";

const TYPING_MS = 250;
const WATCHING = [
  ["", "As configured"],
  ["true", "Ignore them"],
  ["false", "Watch them"],
];
const DIRECTIONS = { "": "As configured", both: "Up and down", up: "Only up", down: "Only down" };

export function overridesCard() {
  const effect = (override) =>
    inLine(
      "ignore" in override && (override.ignore ? "Ignored" : "Watched"),
      override.sensitivity && `Sensitivity ${override.sensitivity}`,
      override.direction && DIRECTIONS[override.direction],
      override.for && `Must last ${override.for}`,
    );
  const actions = ({ id, selector: name }) => [
    h("a.button.quiet.changes", { href: link("/overrides/new", { id }) }, "Change"),
    deleteButton(`the override for ${name}`, `overrides/${encodeURIComponent(id)}`),
  ];
  const columns = [
    ["Series", (override) => h("code", override.selector)],
    ["Effect", effect],
    ["Why", (override) => override.comment],
    ["", actions, ".number"],
  ];
  const none = "Ignore noisy series, or make them less sensitive, without a restart.";
  const render = (overrides) =>
    overrides.length ? table(columns, overrides, { stacks: true }) : state("No overrides", none);
  const add = h("a.button.changes", { href: "#/overrides/new" }, "Quieten series");
  return card("Overrides", add, region(allOverrides, render));
}

/** The form starts from the override with the URL's `id`, or with the selector of its series. */
export function overrideForm() {
  const page = h("div.stack", state(null, "Loading…"));
  const { id, sensitivity } = here().parameters;
  const { metric, labels } = seriesHere();
  const wanted = selector(labels ?? {}, metric).replace(/\{\}$/, "");
  const show = (overrides) => {
    const fits = (one) => (id ? one.id === id : one.selector.replace(/^\*/, "") === wanted);
    const known = overrides.find(fits) ?? { selector: wanted };
    fill(page, editor({ ...known, ...(sensitivity && { sensitivity: Number(sensitivity) }) }));
  };
  latestOnly(allOverrides, show, (error) => fill(page, errorState(error)))();
  return page;
}

function editor(first) {
  let timer;
  const changed = () => {
    clearTimeout(timer);
    timer = setTimeout(preview.refresh, TYPING_MS);
  };
  const slider = sensitivitySlider(first.sensitivity ?? null, changed);
  const overrideOf = (values) => ({
    id: first.id,
    match: text(values, "match"),
    ignore: text(values, "ignore") && text(values, "ignore") === "true",
    sensitivity: slider.chosen() ?? undefined,
    direction: text(values, "direction"),
    for: text(values, "for"),
    comment: text(values, "comment"),
  });
  const form = formPage({
    title: "Quieten series",
    intro: "An override takes effect at once on every worker, and lasts until it is deleted.",
    parts: [
      field("Series", "match", {
        value: first.selector,
        required: true,
        spellcheck: "false",
        placeholder: 'node_disk_*{device=~"loop.*"}',
        hint: "A metric's name, in which * stands for any text, or a Prometheus selector.",
      }),
      slider,
      fields(
        choiceField("Watching", "ignore", WATCHING, `${first.ignore ?? ""}`),
        choiceField("Direction", "direction", Object.entries(DIRECTIONS), first.direction),
        field("Must last for", "for", { value: first.for, placeholder: "5m" }),
      ),
      field("Why (optional)", "comment", { value: first.comment, maxlength: 1000 }),
    ],
    action: "Save override",
    done: "The override is saved.",
    back: origin("#/rules").replace(/&sensitivity=[^&]*/, ""),
    submit: (values) => post("overrides", overrideOf(values)),
  });
  form.addEventListener("input", changed);
  const preview = previewCard(() => overrideOf(new FormData(form)));
  preview.refresh();
  return h("div.columns", form, preview);
}

function previewCard(current) {
  const [summary, stack] = [h("div.stack.tight", { "aria-live": "polite" }), chartStack()];
  const tell = (...content) => {
    stack.hidden = true;
    fill(summary, content);
  };
  const load = () => {
    const { id, match, comment, ...changes } = current();
    const isComplete = match && Object.values(changes).some((value) => value !== undefined);
    return isComplete ? post("overrides/preview", { override: current() }) : null;
  };
  const show = (found) => {
    if (!found) return tell(state(null, "Choose series and a change, to see its effect."));
    const { matched, previewed } = found;
    const series = found.series.filter(({ history }) => history.length);
    if (!series.length) {
      const none = matched ? "No values of these series are kept." : "No series fits.";
      return tell(partialNote(found), state(null, none));
    }
    const ends = series.flatMap(({ history }) => [history[0], history.at(-1)]);
    const times = ends.map((point) => ms(point.timestamp));
    const span = [Math.min(...times), Math.max(...times, Math.min(...times) + SECOND)];
    const which =
      previewed < matched ? `${previewed} of the ${countSeries(matched)}` : countSeries(matched);
    tell(
      partialNote(found),
      h("p.lead", h("strong", describeCounts(found))),
      h("small", `An estimate for ${which}, ${formatSpan(...span)}.`),
    );
    const caption = (one) => [seriesAnchor(one), h("small", describeCounts(one))];
    stack.hidden = false;
    stack.show(
      span,
      series.map((one) => ({ series: one, history: one.history, caption: caption(one) })),
    );
  };
  const fail = (error) => tell(state(null, sentence(error.message.replace(/^override[.:] ?/, ""))));
  const key = legend(["anomaly", "Anomaly"], ["dropped", "No longer one"]);
  const element = card("Preview", key, summary, stack);
  return Object.assign(element, { refresh: oneAtATime(latestOnly(load, show, fail)) });
}

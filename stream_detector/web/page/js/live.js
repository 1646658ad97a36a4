// Keeping what is shown up to date.

import { fill, h, isHeld, refill } from "./dom.js";
import { errorState, state } from "./parts/basics.js";

const PERIOD_MS = 3000;

const refreshers = new WeakMap();

/** Call `refresh` now, and again every few seconds while `element` is on the page. */
export function keepFresh(element, refresh) {
  element.dataset.live = "";
  refreshers.set(element, refresh);
  refresh();
  return element;
}

/** Refresh everything at once. */
export function refreshAll() {
  const elements = [...document.querySelectorAll("[data-live]")];
  return Promise.allSettled(elements.map((element) => refreshers.get(element)()));
}

/** Refresh in rounds. After a slow round the pause is as long again, to spare the worker. */
export async function run() {
  document.addEventListener("visibilitychange", () => document.hidden || refreshAll());
  for (let took = 0; ;) {
    await new Promise((resolve) => setTimeout(resolve, Math.max(PERIOD_MS, took)));
    const began = performance.now();
    if (!document.hidden) await refreshAll();
    took = performance.now() - began;
  }
}

/** For a costly `refresh`: calls that come while it runs are made as one, after it. */
export function oneAtATime(refresh) {
  let running = Promise.resolve();
  let waiting = null;
  return () =>
    (waiting ??= running.then(() => {
      waiting = null;
      return (running = refresh());
    }));
}

/** A function that calls `load` and then `show` or `fail`, unless a later call has overtaken it. */
export function latestOnly(load, show, fail) {
  let newest = 0;
  return async () => {
    const mine = ++newest;
    try {
      const data = await load();
      if (mine === newest) await show(data);
    } catch (error) {
      if (error.status === undefined) reportError(error);
      if (mine === newest) fail(error);
    }
  };
}

/**
 * An element that shows `render(await load())`, with a `refresh` method. Once it has shown
 * something it keeps that through an outage, which the banner announces. One that is not `live`
 * waits for its owner to refresh it. With `showsErrors` false, it leaves errors for a neighbour to show.
 */
export function region(
  load,
  render,
  { placeholder = state(null, "Loading…"), live = true, showsErrors = true } = {},
) {
  const element = h("div.stack.tight", placeholder);
  let shown = null;
  const isSameView = () => shown?.address === location.hash;
  const show = (data) => {
    // The minute counts too, for texts such as "5 min ago".
    const signature = JSON.stringify(data) + new Date().getMinutes();
    if (isSameView() && (signature === shown.signature || isHeld(element))) return;
    refill(element, render(data));
    shown = { signature, address: location.hash };
  };
  const fail = (error) => {
    if (isOutage(error) && isSameView()) return;
    fill(element, showsErrors && errorState(error));
    shown = null;
  };
  element.refresh = latestOnly(load, show, fail);
  return live ? keepFresh(element, element.refresh) : element;
}

export const isOutage = (error) => error.status === 0 || error.status === 503;

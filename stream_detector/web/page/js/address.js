// The part of the URL after "#", which holds all of a view's state.

import { queryString } from "./api.js";

/** The current path, and its parameters. */
export function here() {
  const [path, ...query] = (location.hash.slice(1) || "/").split("?");
  return { path, parameters: Object.fromEntries(new URLSearchParams(query.join("?"))) };
}

export const link = (path, parameters = {}) => `#${path}${queryString(parameters)}`;

export const incidentLink = (id) => link(`/incidents/${encodeURIComponent(id)}`);

export const situationLink = (id) => link(`/situations/${encodeURIComponent(id)}`);

export const seriesLink = ({ metric, labels }, parameters = {}) =>
  link("/series", { metric, labels, ...parameters });

/** Change parameters of the current view without building it anew. `undoable` lets Back undo it. */
export function adjust(changes, { undoable = false } = {}) {
  const { path, parameters } = here();
  history[undoable ? "pushState" : "replaceState"](
    null,
    "",
    link(path, { ...parameters, ...changes }),
  );
}

/** The series that the current URL names. */
export function seriesHere() {
  const { metric, labels } = here().parameters;
  try {
    return { metric, labels: labels ? { ...JSON.parse(labels) } : undefined };
  } catch {
    throw new Error("The labels in this address are not JSON. It may have been cut short.");
  }
}

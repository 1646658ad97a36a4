// Calls to the worker that served the page.

const TIMEOUT_MS = 30_000;
const ANALYSIS_TIMEOUT_MS = 180_000;

/** A refusal by the API. `status` is 0 where no answer came. */
export class ApiError extends Error {
  constructor(status, message, field = null) {
    super(message);
    this.status = status;
    this.field = field;
  }
}

/** A query string. Empty values are left out, and objects are written as JSON. */
export function queryString(parameters) {
  const pairs = Object.entries(parameters)
    .filter(([, value]) => value !== null && value !== undefined && value !== "")
    .map(([name, value]) => [name, typeof value === "object" ? JSON.stringify(value) : value]);
  return pairs.length ? `?${new URLSearchParams(pairs)}` : "";
}

export const get = (path, parameters = {}) => call("GET", path + queryString(parameters));
export const post = (path, body) => call("POST", path, JSON.stringify(body));
export const remove = (path, parameters = {}) => call("DELETE", path + queryString(parameters));

async function call(method, path, body) {
  const signal = AbortSignal.timeout(path === "analyses" ? ANALYSIS_TIMEOUT_MS : TIMEOUT_MS);
  let response, answer;
  try {
    response = await fetch(`api/v1/${path}`, { method, body, signal });
    answer = await response.json();
  } catch {
    throw new ApiError(0, "The worker does not answer.");
  }
  if (!response.ok) throw new ApiError(response.status, answer.error, answer.field);
  return answer;
}

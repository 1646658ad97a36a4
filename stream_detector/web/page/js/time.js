// Times, in the browser's own zone or in UTC, and durations.

import { recall, remember } from "./memory.js";

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

const UNITS = [
  [DAY, "d"],
  [HOUR, "h"],
  [MINUTE, "min"],
  [SECOND, "s"],
];
const formats = new Map();
let inUtc = recall("utc", false);

export const zone = () => (inUtc ? "UTC" : Intl.DateTimeFormat().resolvedOptions().timeZone);

export function switchZone() {
  inUtc = !inUtc;
  remember("utc", inUtc);
  formats.clear();
}

/** The zone's short name, such as "CET". */
export function zoneName() {
  const parts = formatter({ timeZoneName: "short" }).formatToParts();
  return parts.find((part) => part.type === "timeZoneName").value;
}

/** Milliseconds of a time, which may be RFC 3339 text. */
export const ms = (time) => (typeof time === "string" ? Date.parse(time) : time);

export const iso = (time) => new Date(time).toISOString().replace(".000", "");

export const formatAs = (time, options) => formatter(options).format(ms(time));

export function formatClock(time, { seconds = false } = {}) {
  return formatAs(time, {
    hour: "2-digit",
    minute: "2-digit",
    ...(seconds && { second: "2-digit" }),
  });
}

/** "15 Mar", with the year unless it is this one. */
export function formatDay(time) {
  const thisYear = new Date(time).getFullYear() === new Date().getFullYear();
  return formatAs(time, { day: "numeric", month: "short", ...(!thisYear && { year: "numeric" }) });
}

export const hasSeconds = (time) => ms(time) % MINUTE !== 0;

/** "15 Mar 14:05", by default with seconds where there are any. */
export function formatTime(time, { seconds = hasSeconds(time) } = {}) {
  return `${formatDay(time)} ${formatClock(time, { seconds })}`;
}

export function formatSpan(start, end) {
  const sameDay = formatDay(start) === formatDay(end);
  const seconds = hasSeconds(end);
  return `${formatTime(start)} – ${sameDay ? formatClock(end, { seconds }) : formatTime(end)}`;
}

/** "2 h 5 min": the largest unit, and the next where it still matters. */
export function formatDuration(duration) {
  const index = UNITS.findIndex(([length]) => duration >= length);
  if (index < 0) return `${Math.max(0, duration) / SECOND} s`;
  const [[length, unit], [smaller, smallerUnit] = []] = UNITS.slice(index);
  const count = Math.floor(duration / length);
  const rest = smaller && count < 10 ? Math.floor((duration % length) / smaller) : 0;
  return `${count} ${unit}${rest ? ` ${rest} ${smallerUnit}` : ""}`;
}

/** Whether a time is in the last week, allowing for a clock that is a little ahead. */
export const isRecent = (time) =>
  Date.now() - 7 * DAY <= ms(time) && ms(time) <= Date.now() + MINUTE;

export function formatAgo(time) {
  if (!isRecent(time)) return formatDay(time);
  const age = Date.now() - ms(time);
  return age < MINUTE ? "just now" : `${formatDuration(age - (age % MINUTE))} ago`;
}

/** The value of a datetime-local field that shows `time`. */
export function toField(time) {
  const offset = inUtc ? 0 : new Date(time).getTimezoneOffset() * MINUTE;
  return new Date(time - offset).toISOString().slice(0, 16);
}

/** RFC 3339 text for the value of a datetime-local field, or undefined if it is empty. */
export const fromField = (text) => (text ? iso(inUtc ? `${text}Z` : text) : undefined);

function formatter(options) {
  const key = JSON.stringify(options);
  if (!formats.has(key)) {
    formats.set(key, new Intl.DateTimeFormat("en-GB", { ...options, timeZone: zone() }));
  }
  return formats.get(key);
}

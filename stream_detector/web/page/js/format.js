// Numbers and names as people read them.

const NONE = "–";
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 4 });

/** A number to about three digits, or to the unit where it has more. */
export function formatNumber(number) {
  if (!Number.isFinite(number)) return NONE;
  const size = Math.abs(number);
  if (size >= 1e15 || (size > 0 && size < 1e-4)) return number.toExponential(2);
  if (size >= 1e7) return compact.format(number);
  const digits = size >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return (number || 0).toLocaleString("en", digits);
}

/** The labels of an axis: short, and yet no two alike. */
export function formatTicks(ticks) {
  const size = Math.max(...ticks.map(Math.abs));
  const extreme = size >= 1e15 || (size > 0 && size < 1e-4);
  const notation = extreme ? "scientific" : size >= 1e4 ? "compact" : "standard";
  const format = new Intl.NumberFormat("en", { notation, maximumSignificantDigits: 12 });
  return ticks.map((tick) => format.format(tick || 0));
}

export function formatRange({ lower, upper }) {
  if (!Number.isFinite(lower) || !Number.isFinite(upper)) return NONE;
  return `${formatNumber(lower)} to ${formatNumber(upper)}`;
}

/** How far a value is from the expected one, in percent. */
export function formatChange(value, expected) {
  if (!Number.isFinite(value) || !expected) return NONE;
  const percent = ((value - expected) / Math.abs(expected)) * 100;
  const size = Math.abs(percent);
  return `${percent < 0 ? "−" : "+"}${size < 10 ? size.toFixed(1) : formatNumber(Math.round(size))}%`;
}

export function formatFactor(factor) {
  if (!Number.isFinite(factor)) return NONE;
  return `${factor < 100 ? factor.toFixed(1) : formatNumber(factor)}×`;
}

export const plural = (count, one, many = `${one}s`) =>
  `${count.toLocaleString("en")} ${count === 1 ? one : many}`;

/** "special_model_created" as "Special model created". */
export const humanize = (word) => word.charAt(0).toUpperCase() + word.slice(1).replaceAll("_", " ");

export const formatLabels = (labels) =>
  Object.entries(labels ?? {})
    .map(([name, value]) => `${name}=${value}`)
    .join(", ");

export const formatSeries = ({ metric = "", labels }) => `${metric} ${formatLabels(labels)}`.trim();

// Numbers, times and phrases as people read them.
const SPANS = { week: 604_800, day: 86_400, hour: 3600, minute: 60, second: 1 };
const MONTH = 30 * SPANS.day;

export const whole = (number) => (Math.round(number) + 0).toLocaleString("en");
export const counted = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;
export const short = (number) => (Math.abs(number) >= 1000 ? whole(number) : number.toLocaleString("en", { maximumSignificantDigits: 4 }));
export const rounded = (number) => number.toLocaleString("en", { maximumSignificantDigits: 2, signDisplay: "exceptZero" });
export const capital = (text) => `${text[0].toUpperCase()}${text.slice(1)}`;
export const sentence = (text) => `${capital(text)}.`;
export const listed = (texts) => new Intl.ListFormat("en-GB").format(texts);
export const toneOf = (low, high) => (low > 0 ? "good" : high < 0 ? "bad" : "");

export const moment = (time) => new Date(time).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "long" });
export const clock = (time) => new Date(time).toLocaleTimeString("en-GB", { timeStyle: "long" });
export const day = (time) => new Date(time).toLocaleDateString("en-GB", { timeZone: "UTC", dateStyle: "medium" });

// Nearly none and nearly all keep a decimal.
export function percent(share) {
  const isExtreme = (share > 0 && share < 0.0995) || (share >= 0.995 && share < 0.9995);
  return `${Number((100 * share).toFixed(isExtreme ? 1 : 0))}%`;
}

// As it was recorded, and with its cents if it has any.
export function exact(number) {
  const text = number.toLocaleString("en", { maximumSignificantDigits: 15 });
  return /\.\d$/.test(text) ? `${text}0` : text;
}

// With no digits beyond what the interval's width supports.
export function toPrecision(number, width) {
  const digits = Math.min(1 - Math.floor(Math.log10(Math.max(width / 2, 1e-12))), Math.abs(number) > 1e-3 ? 6 : 12);
  const shown = { minimumFractionDigits: Math.max(digits, 0), maximumFractionDigits: Math.max(digits, 0) };
  return (Math.round(number * 10 ** digits) / 10 ** digits + 0).toLocaleString("en", shown);
}

export function withInterval(value, low, high) {
  const [middle, from, to] = [value, low, high].map((number) => toPrecision(number, high - low));
  return [(value > 0 && /[1-9]/.test(middle) ? "+" : "") + middle, `${from} to ${to}`];
}

// In the largest unit that makes it a whole number, or at least two.
export function duration(seconds) {
  const fits = ([name, size]) => {
    const count = seconds / size;
    return (count >= 0.99 && Math.abs(count - Math.round(count)) < 0.01) || (count >= 2 && name !== "week") || size === 1;
  };
  const [name, size] = Object.entries(SPANS).find(fits);
  return counted(Math.round(seconds / size), name);
}

export const periodName = (seconds) => (seconds === MONTH ? "month" : duration(seconds).replace(/^1 /, ""));

// A stretch leaves out its own start, which may be an instant before midnight.
export function stretch({ since, until }) {
  const [first, last] = [since + 1, until].map((seconds) => day(1000 * seconds));
  return first === last ? `on ${first}` : `from ${first} to ${last}`;
}

// Numbers, text and charts. Everything from the server is placed as text, never as markup.
export const $ = (selector) => document.querySelector(selector);
export const whole = (number) => Math.round(number).toLocaleString("en");
export const short = (number) => number.toLocaleString("en", { maximumSignificantDigits: 4 });
export const signed = (number) => (number > 0 ? "+" : "") + short(number);
export const percent = (share) => `${(100 * share).toFixed(share > 0 && share < 0.0995 ? 1 : 0)}%`;
export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;
export const moment = (time) => new Date(time).toLocaleString("en-GB");
export const clock = (time) => new Date(time).toLocaleTimeString("en-GB");

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

export function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const cell = (content, className = "") => element("td", className, content);

export function fill(section, rows) {
  $(`${section} tbody`).replaceChildren(...rows.map((cells) => element("tr", "", ...cells)));
}

export function say(selector, tone, text) {
  $(selector).className = `answer ${tone}`;
  if ($(selector).textContent !== text) $(selector).textContent = text;
}

// Points are {time, value, low, high}. Zero is always in view.
export function chart(selector, title, points, height, label = clock) {
  if (!points.length) return $(selector).replaceChildren();
  const width = 540, left = 52, top = 24, bottom = height - 20;
  const values = points.flatMap((point) => [point.low ?? point.value, point.high ?? point.value]);
  const least = Math.min(0, ...values), most = Math.max(0, ...values);
  const rough = (most - least || 1) / 3, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.floor(least / step), last = Math.max(Math.ceil(most / step), first + 1);
  const y = (value) => bottom - ((value / step - first) / (last - first)) * (bottom - top);
  if (points.length === 1) points = [points[0], points[0]];
  const start = points[0].time, span = points.at(-1).time - start;
  const x = (place) => left + (span ? (points[place].time - start) / span : place / (points.length - 1)) * (width - left - 4);
  const trace = (key) => points.map((point, place) => `${x(place)},${y(point[key] ?? point.value)}`);

  const svg = shape("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title });
  for (let tick = first; tick <= last; tick++) {
    const level = y(tick * step), text = (tick * step + 0).toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });
    svg.append(
      shape("line", { x1: left, x2: width, y1: level, y2: level, class: tick ? "grid" : "zero" }),
      shape("text", { x: left - 6, y: level + 4, "text-anchor": "end" }, text),
    );
  }
  svg.append(
    shape("text", { x: left, y: 12 }, title),
    shape("polygon", { points: [...trace("high"), ...trace("low").reverse()].join(" "), class: "band" }),
    shape("polyline", { points: trace("value").join(" "), class: "line" }),
    shape("text", { x: left, y: height - 4 }, label(start)),
    shape("text", { x: width, y: height - 4, "text-anchor": "end" }, label(start + span)),
  );
  $(selector).replaceChildren(svg);
}

// With no digits beyond what the interval's width supports.
export function toPrecision(number, width) {
  const digits = Math.min(1 - Math.floor(Math.log10(Math.max(width / 2, 1e-12))), Math.abs(number) > 1e-3 ? 6 : 12);
  const shown = { minimumFractionDigits: Math.max(digits, 0), maximumFractionDigits: Math.max(digits, 0) };
  return (Math.round(number * 10 ** digits) / 10 ** digits + 0).toLocaleString("en", shown);
}

export function withInterval(value, low, high) {
  const [middle, from, to] = [value, low, high].map((number) => toPrecision(number, high - low));
  return [(value > 0 ? "+" : "") + middle, `${from} to ${to}`];
}

const SPANS = { week: 604_800, day: 86_400, hour: 3600, minute: 60, second: 1 };

// In the largest unit that makes it a whole number, or at least two.
export function duration(seconds) {
  const fits = ([name, size]) => {
    const count = seconds / size;
    return (count >= 0.99 && Math.abs(count - Math.round(count)) < 0.01) || (count >= 2 && name !== "week") || size === 1;
  };
  const [name, size] = Object.entries(SPANS).find(fits), count = Math.round(seconds / size);
  return `${whole(count)} ${name}${count === 1 ? "" : "s"}`;
}

export const day = (time) => new Date(time).toLocaleDateString("en-GB", { timeZone: "UTC", dateStyle: "medium" });

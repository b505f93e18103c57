// Plots, which fit a phone, a laptop or a sheet of paper.
import { element, place } from "./page.js";
import { clock } from "./words.js";

const compact = (number) => number.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// Round values that span these, and zero.
function ticks(values) {
  const least = Math.min(0, ...values);
  const most = Math.max(0, ...values);
  const rough = (most - least || 1) / 4;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.floor(least / step);
  const last = Math.max(Math.ceil(most / step), first + 1);
  return Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step + 0);
}

// Points are {time, value, low, high}. Places are in percent, so that only the lines stretch, and never the text.
export function chart(selector, title, points, height, label = clock) {
  if (!points.length) return place(selector);
  if (points.length === 1) points = [points[0], points[0]];
  const levels = ticks(points.flatMap((point) => [point.low ?? point.value, point.high ?? point.value]));
  const y = (value) => (100 * (levels.at(-1) - value)) / (levels.at(-1) - levels[0]);
  const start = points[0].time;
  const span = points.at(-1).time - start;
  const x = (index) => 100 * (span ? (points[index].time - start) / span : index / (points.length - 1));
  const trace = (key) => points.map((point, index) => `${x(index)},${y(point[key] ?? point.value)}`);
  const grid = levels.flatMap((level) => [
    shape("line", { x2: "100%", y1: `${y(level)}%`, y2: `${y(level)}%`, class: level ? "grid" : "zero" }),
    shape("text", { x: -6, y: `${y(level)}%`, dy: 4, "text-anchor": "end" }, compact(level)),
  ]);
  const curves = shape(
    "svg",
    { viewBox: "0 0 100 100", preserveAspectRatio: "none" },
    shape("polygon", { points: [...trace("high"), ...trace("low").reverse()].join(" "), class: "band" }),
    shape("polyline", { points: trace("value").join(" "), class: "line" }),
  );
  const ends = [
    shape("text", { y: "100%", dy: 16 }, label(start)),
    shape("text", { x: "100%", y: "100%", dy: 16, "text-anchor": "end" }, span ? label(start + span) : ""),
  ];
  place(selector, element("figcaption", "", title), shape("svg", { height, role: "img", "aria-label": title }, ...grid, curves, ...ends));
}

// One row of a forest plot, on a scale from `least` to `most`.
export function whisker(value, low, high, [least, most]) {
  const x = (number) => `${2 + (96 * (number - least)) / (most - least || 1)}%`;
  return shape(
    "svg",
    { class: "whisker", "aria-hidden": true },
    shape("line", { x1: x(0), x2: x(0), y1: 0, y2: "100%", class: "zero" }),
    shape("line", { x1: x(low), x2: x(high), y1: "50%", y2: "50%", class: "range" }),
    shape("circle", { cx: x(value), cy: "50%", r: 4 }),
  );
}

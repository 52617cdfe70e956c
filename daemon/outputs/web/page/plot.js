// A plot on axes that follow its data, drawn at the size that it has on the screen.

import { plain, prefixFor } from "./format.js";
import { pickable, shape, trace } from "./svg.js";

const CHARACTER = 6.6;
const DAY = 86400;
const TIME_STEPS = [2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200,
  ...[1, 2, 7, 14, 30, 61, 122].map((days) => days * DAY)];

function multiples(step, low, high, offset = 0) {
  const first = Math.ceil((low + offset) / step);
  return Array.from({ length: Math.floor((high + offset) / step) - first + 1 }, (_, n) => (first + n) * step - offset);
}

function roundStep(rough) {
  const decade = 10 ** Math.floor(Math.log10(rough));
  return decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough * 0.999);
}

// An axis turns a range and the room for ticks into [value, label] pairs.
export const numbers = (unit = "") => (low, high, room) => {
  const [size, named] = unit === "Hz" ? prefixFor(high) : [1, unit];
  return multiples(roundStep((high - low) / room), low, high).map((at) => [at, `${plain(at / size)} ${named}`.trim()]);
};

export const degrees = (low, high, room) =>
  high - low > 180 ? multiples(90, low, high).map((at) => [at, plain(at)]) : numbers()(low, high, room);

export function times(low, high, room) {
  const step = TIME_STEPS.find((seconds) => seconds >= (high - low) / room) ?? TIME_STEPS.at(-1);
  const style = step >= DAY ? { month: "short", day: "numeric" } : { timeStyle: step < 60 ? "medium" : "short", hourCycle: "h23" };
  return multiples(step, low, high, -60 * new Date().getTimezoneOffset())
    .map((at) => [at, new Date(1000 * at).toLocaleString([], style)]);
}

function range(values, margin) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const pad = high > low ? margin * (high - low) : 1e-3 * Math.abs(high) || 1;
  return [low - pad, high + pad];
}

// A limit far from the data would flatten it, and is then only named at the edge.
function rangeWithLimits(values, limits) {
  const [low, high] = range(values, 0);
  const near = limits.map(({ y }) => y).filter((y) => y > 3 * low - 2 * high && y < 3 * high - 2 * low);
  return range([...values, ...near], 0.08);
}

// `series` hold points of {x, y, flagged, afterGap}; `limits` are {y, label, from, to}; `notes` are {x, y, label}.
export function plot(svg, series, { xAxis, yAxis = numbers(), limits = [], notes = [], marker, pick, others = "second" }) {
  const all = series.flat();
  if (!all.length) return svg.replaceChildren(shape("text", { x: 0, y: 20 }, "Nothing to show yet"));
  const { width, height } = svg.getBoundingClientRect();
  const [x0, x1] = range(all.map((p) => p.x), 0);
  const [y0, y1] = rangeWithLimits([...all, ...notes].map((p) => p.y), limits);
  const yTicks = yAxis(y0, y1, 6);
  const left = Math.max(36, 8 + CHARACTER * Math.max(...yTicks.map(([, label]) => label.length)));
  const [right, top, bottom] = [width - 8, 6, height - 22];
  const x = (value) => left + ((right - left) * (value - x0)) / (x1 - x0);
  const y = (value) => bottom - ((bottom - top) * (value - y0)) / (y1 - y0);
  const within = (at, low, high) => Math.min(Math.max(at, low), high);
  const centred = (at, label) => within(at, (CHARACTER * label.length) / 2, width - (CHARACTER * label.length) / 2);
  const placed = series.map((points) => points.map((p) => ({ ...p, x: x(p.x), y: y(p.y) })));
  const marked = placed[0][marker];

  function limit({ y: value, label, from = x0, to = x1 }) {
    const arrow = value > y1 ? "↑ " : value < y0 ? "↓ " : "";
    const [start, end] = [x(within(from, x0, x1)) - 4, x(within(to, x0, x1)) + 4];
    const at = within(y(value) - 4, top + 12, bottom - 4);
    return [
      ...(arrow ? [] : [shape("path", { class: "limit", d: `M${start} ${y(value)}H${end}` })]),
      shape("text", { class: "limit", x: right - 2, y: at, "text-anchor": "end" }, arrow + label),
    ];
  }

  svg.replaceChildren(
    shape("rect", { class: "grid", x: left, y: top, width: right - left, height: bottom - top }),
    ...yTicks.flatMap(([at, label]) => [
      shape("path", { class: "grid", d: `M${left} ${y(at)}H${right}` }),
      shape("text", { x: left - 5, y: y(at) + 4, "text-anchor": "end" }, label),
    ]),
    ...xAxis(x0, x1, Math.max(3, (right - left) / 70)).flatMap(([at, label]) => [
      shape("path", { class: "grid", d: `M${x(at)} ${top}V${bottom}` }),
      shape("text", { x: centred(x(at), label), y: height - 6, "text-anchor": "middle" }, label),
    ]),
    ...limits.flatMap(limit),
    ...placed.flatMap((points, n) => trace(points, n ? others : "first")),
    ...notes.flatMap(({ x: at, y: value, label }) => [
      shape("circle", { class: "dot second", cx: x(at), cy: y(value), r: 3.5 }),
      shape("text", { class: "note", x: centred(x(at), label), y: within(y(value) - 7, 10, bottom), "text-anchor": "middle" }, label),
    ]),
    ...(marked ? [
      shape("path", { class: "marker", d: `M${marked.x} ${top}V${bottom}`, opacity: 0.4 }),
      shape("circle", { class: "marker", cx: marked.x, cy: marked.y, r: 5 }),
    ] : []),
  );
  if (pick) pickable(svg, placed[0], Math.abs, pick);
}

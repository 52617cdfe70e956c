// A plot on axes that follow its data, drawn at the size that it has on the screen.

import { plain, prefixFor } from "./format.js";
import { pickable, shape, trace } from "./svg.js";

const CHARACTER = 6.6; // a character's width in pixels
const MOST_RULED_MARKS = 25; // more lines than these would hide the curve
const DAY = 86400;
const MONTH = 30 * DAY;
const TIME_STEPS = [2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200,
  ...[1, 2, 7, 14, 30].map((days) => days * DAY)];

// Returns the values from `low` to `high` that are multiples of `step` once `offset` is added.
function multiples(step, low, high, offset = 0) {
  const first = Math.ceil((low + offset) / step);
  return Array.from({ length: Math.floor((high + offset) / step) - first + 1 }, (_, n) => (first + n) * step - offset);
}

// Rounds a step up to 1, 2 or 5 times a power of ten.
function roundStep(rough) {
  const decade = 10 ** Math.floor(Math.log10(rough));
  return decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough * 0.999);
}

// Returns an axis of round numbers in `unit`. An axis turns a range and the room for ticks into [value, label] pairs.
export const numbers = (unit = "") => (low, high, room) => {
  const [size, named] = unit === "Hz" ? prefixFor(high) : [1, unit];
  return multiples(roundStep((high - low) / room), low, high).map((at) => [at, `${plain(at / size)} ${named}`.trim()]);
};

// An axis of angles, with a tick every 90° if the range is wide.
export const degrees = (low, high, room) =>
  high - low > 180 ? multiples(90, low, high).map((at) => [at, plain(at)]) : numbers()(low, high, room);

// Returns ticks at the start of every `every`th month between two Unix times.
function months(low, high, every) {
  const [first, ticks] = [new Date(1000 * low), []];
  for (let month = first.getMonth() + 1; ; month += every) {
    const date = new Date(first.getFullYear(), month);
    if (date / 1000 > high) return ticks;
    ticks.push([date / 1000, date.toLocaleString([], { year: "numeric", month: "short" })]);
  }
}

// An axis of Unix times, with round ticks in the browser's time zone.
export function times(low, high, room) {
  const step = TIME_STEPS.find((seconds) => seconds >= (high - low) / room) ?? TIME_STEPS.at(-1);
  if (step >= MONTH) return months(low, high, Math.ceil((high - low) / room / MONTH));
  return multiples(step, low, high, -60 * new Date(1000 * high).getTimezoneOffset()).map((at) => {
    const date = new Date(1000 * at);
    if (step < DAY && date.getHours() + date.getMinutes() + date.getSeconds()) {
      return [at, date.toLocaleString([], { timeStyle: step < 60 ? "medium" : "short", hourCycle: "h23" })];
    }
    // Summer time may have moved a midnight by an hour.
    return [at, new Date(1000 * (at + 7200)).toLocaleString([], { month: "short", day: "numeric" })];
  });
}

// Returns [low, high] around the values, widened by the share `margin`, and never empty.
function range(values, margin) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const pad = high > low ? margin * (high - low) : 1e-3 * Math.abs(high) || 1;
  return [low - pad, high + pad];
}

// Returns the y range of the values and the limits near them. A limit far from the data would flatten it, and is then
// only named at the edge, unless it must `show`.
function rangeWithLimits(values, limits) {
  const [low, high] = range(values, 0);
  const near = limits.filter(({ y, show }) => show || (y > 3 * low - 2 * high && y < 3 * high - 2 * low));
  return range([...values, ...near.map(({ y }) => y)], 0.1);
}

// Replaces a plot with a line of text.
export const say = (svg, text) => svg.replaceChildren(shape("text", { class: "note", x: 0, y: 20 }, text));

// Returns the shaded band from the points' `low` to their `high`, in a piece for each run that a line joins.
function spread(points, x, y) {
  const runs = [];
  points.forEach((p, n) => (!n || p.afterGap || p.flagged || points[n - 1].flagged ? runs.push([p]) : runs.at(-1).push(p)));
  const edge = (run, end) => run.map((p) => `${x(p.x).toFixed(1)} ${y(p[end]).toFixed(1)}`);
  return shape("path", { class: "spread", d: runs.map((run) => `M${[...edge(run, "high"), ...edge(run, "low").reverse()].join("L")}Z`).join("") });
}

// Draws a plot into `svg`, in place of what was there. `series` hold points of {x, y, flagged, afterGap}; those of the
// first may have a `low` and a `high`. `limits` are {y, label, side, from, to, show}, `notes` {x, y, label, look},
// `marks` {x, look, sign, label}, and `gaps` [from, to]. `reach` are values that the x axis must take in, and `least`
// is the lowest that y can be.
export function plot(svg, series, options) {
  const { xAxis, yAxis = numbers(), limits = [], notes = [], marks, gaps = [], reach = [], least = -Infinity } = options;
  const { marker, pick, others = "second", mostDots } = options;
  const all = series.flat();
  const { width, height } = svg.getBoundingClientRect();
  if (!width) return;
  if (!all.length && !gaps.length && !options.evenIfEmpty) return say(svg, "Nothing to show yet");
  const [x0, x1] = range([...all.map((p) => p.x), ...reach], 0);
  const heights = [...all, ...notes].flatMap((p) => [p.low ?? p.y, p.high ?? p.y]);
  const [lowest, y1] = rangeWithLimits(heights.length ? heights : [limits[0]?.y ?? 0], limits);
  const y0 = Math.max(lowest, least);
  const yTicks = all.length ? yAxis(y0, y1, 6) : [];
  const left = Math.max(36, 8 + CHARACTER * Math.max(...yTicks.map(([, label]) => label.length)));
  const [right, top, bottom] = [width - 8, marks ? 18 : 6, height - 22];
  const within = (at, low, high) => Math.min(Math.max(at, low), high);
  const x = (value) => left + ((right - left) * (within(value, x0, x1) - x0)) / (x1 - x0);
  const y = (value) => bottom - ((bottom - top) * (value - y0)) / (y1 - y0);
  const centred = (at, label) => within(at, (CHARACTER * label.length) / 2, width - (CHARACTER * label.length) / 2);
  const box = (look, [xa, xb], [ya, yb]) =>
    shape("rect", { class: look, x: xa, y: Math.min(ya, yb), width: Math.max(xb - xa, 1), height: Math.abs(yb - ya) });
  const placed = series.map((points) => points.map((p) => ({ ...p, x: x(p.x), y: y(p.y) })));
  const marked = placed[0][marker];

  function limit({ y: value, side, from = x0, to = x1 }) {
    if (value > y1 || value < y0) return [];
    const ends = [Math.max(left, x(from) - 4), Math.min(right, x(to) + 4)];
    return [
      ...(side ? [box("beyond", ends, [y(value), side === "above" ? top : bottom])] : []),
      shape("path", { class: "limit", d: `M${ends[0]} ${y(value)}H${ends[1]}` }),
    ];
  }

  function limitLabel({ y: value, label, side, from, to }) {
    const text = (value > y1 ? "↑ " : value < y0 ? "↓ " : "") + label;
    const place = from == null ? { x: left + 4 } : { x: centred((x(from) + x(to)) / 2, text), "text-anchor": "middle" };
    return shape("text", { class: "note bad", ...place, y: within(y(value) + (side === "below" ? 14 : -6), top + 12, bottom - 4) }, text);
  }

  function mark({ x: at, look, sign, label }) {
    const group = shape("g", { class: `mark ${look}` });
    group.append(
      shape("title", {}, label),
      shape("path", { d: `M${x(at)} ${top}V${marks.length > MOST_RULED_MARKS ? top + 5 : bottom}` }),
      shape("text", { x: x(at), y: top - 4, "text-anchor": "middle" }, sign),
    );
    return group;
  }

  svg.replaceChildren(
    ...gaps.map((gap) => box("gap", gap.map(x), [top, bottom])),
    box("grid", [left, right], [top, bottom]),
    ...yTicks.flatMap(([at, label]) => [
      shape("path", { class: "grid", d: `M${left} ${y(at)}H${right}` }),
      shape("text", { x: left - 5, y: y(at) + 4, "text-anchor": "end" }, label),
    ]),
    ...xAxis(x0, x1, Math.max(3, (right - left) / 75)).flatMap(([at, label]) => [
      shape("path", { class: "grid", d: `M${x(at)} ${top}V${bottom}` }),
      shape("text", { x: centred(x(at), label), y: height - 6, "text-anchor": "middle" }, label),
    ]),
    ...limits.flatMap(limit),
    ...(marks ?? []).map(mark),
    ...(series[0][0]?.low == null ? [] : [spread(series[0], x, y)]),
    ...placed.slice(1).flatMap((points) => trace(points, others, mostDots)),
    ...trace(placed[0], "first", mostDots),
    ...limits.map(limitLabel),
    ...notes.flatMap(({ x: at, y: value, label, look = "second" }) => [
      shape("circle", { class: `dot ${look}`, cx: x(at), cy: y(value), r: 4 }),
      shape("text", { class: `note ${look}`, x: centred(x(at), label), y: within(y(value) - 8, 10, bottom), "text-anchor": "middle" }, label),
    ]),
    ...(marked ? [
      shape("path", { class: "marker", d: `M${marked.x} ${top}V${bottom}`, opacity: 0.4 }),
      shape("circle", { class: "marker", cx: marked.x, cy: marked.y, r: 5 }),
    ] : []),
  );
  if (pick) pickable(svg, placed[0], Math.abs, pick);
}

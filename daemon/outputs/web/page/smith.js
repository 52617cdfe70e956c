// The Smith chart, labelled in ohms.

import { hertz, plain } from "./format.js";
import { pickable, shape, trace } from "./svg.js";

const NORMALIZED = [0.2, 0.5, 1, 2, 5];
const MARGIN = 32;

// Returns the chart's circles of resistance and arcs of reactance, with their labels.
function grid(radius, z0) {
  const label = (x, y, text, anchor = "middle") => shape("text", { x, y: y + 4, "text-anchor": anchor }, text);
  const resistances = NORMALIZED.flatMap((r) => [
    shape("circle", { class: "grid", cx: (radius * r) / (1 + r), r: radius / (1 + r) }),
    label((radius * (r - 1)) / (r + 1) + 2, -8, plain(r * z0), "start"),
  ]);
  const reactances = NORMALIZED.flatMap((x) => [1, -1].flatMap((sign) => {
    const [re, im] = [(x * x - 1) / (x * x + 1), (-sign * 2 * x) / (x * x + 1)];
    const arc = `M${radius} 0A${radius / x} ${radius / x} 0 0 ${+(sign > 0)} ${radius * re} ${radius * im}`;
    return [
      shape("path", { class: "grid", d: arc }),
      label((radius + 19) * re, (radius + 11) * im, `${sign > 0 ? "+" : "−"}j${plain(x * z0)}`),
    ];
  }));
  return [
    shape("circle", { class: "grid", r: radius }),
    shape("path", { class: "grid", d: `M${-radius} 0H${radius}` }),
    ...resistances,
    ...reactances,
    label(-radius - 14, 0, "0 Ω"),
    label(radius + 10, 0, "∞"),
  ];
}

// Draws the readings on a Smith chart in `svg`. `readings` have a Γ and `flagged`;
// `trail` is the marker's past as {re, im}; `limits` are magnitudes of Γ.
export function smith(svg, readings, { z0, marker, trail, limits, pick }) {
  const half = svg.getBoundingClientRect().width / 2;
  const radius = half - MARGIN;
  if (radius <= 0) return;
  const place = ({ re, im }) => ({ x: radius * re, y: -radius * im });
  const points = readings.map((reading) => ({ ...reading, ...place(reading) }));
  const marked = points[marker];
  const ends = points.length > 1 ? [points[0], points.at(-1)] : [];
  const lower = ends.length && ends[0].y > ends[1].y ? 0 : 1;
  const note = (p, n) => shape("text", {
    class: "note",
    x: Math.min(Math.max(p.x, 40 - half), half - 40),
    y: p.y + (n === lower ? 16 : -8),
    "text-anchor": "middle",
  }, hertz(Number(p.freq_hz.toPrecision(6))));
  svg.setAttribute("viewBox", `${-half} ${-half} ${2 * half} ${2 * half}`);
  svg.replaceChildren(
    ...grid(radius, z0),
    ...limits.map((magnitude) => shape("circle", { class: "limit", r: radius * magnitude })),
    shape("polyline", { class: "trail", points: trail.map(place).map((p) => `${p.x},${p.y}`).join(" ") }),
    ...trace(points),
    ...ends.map(note),
    ...(marked ? [
      shape("circle", { class: "marker", cx: marked.x, cy: marked.y, r: 6 }),
      shape("circle", { class: "u95", transform: `scale(${radius})`, "vector-effect": "non-scaling-stroke", cx: marked.re, cy: -marked.im, r: marked.u95 }),
    ] : []),
  );
  pickable(svg, points, (dx, dy) => Math.hypot(dx + half, dy + half), pick);
}

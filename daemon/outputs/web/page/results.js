// The results of the sweep: their figures, and the plots of a cable and of a permittivity.

import { decibels, fixed, flagNames, hertz, withUncertainty } from "./format.js";
import { numbers, plot } from "./plot.js";
import { $, element } from "./svg.js";

function card({ field, u95, label, unit }, result, doubtful) {
  const [value, uncertainty] = withUncertainty(result?.[field], result?.[u95], unit);
  const node = element("div", "", `figure${result?.quality & doubtful ? " flagged" : ""}`);
  const where = result?.spot_hz ? ` at ${hertz(Number(result.spot_hz.toPrecision(4)))}` : "";
  node.append(element("span", label + where), element("b", value), element("span", uncertainty));
  return node;
}

// A ± that leaves something out says so.
function omissions(results) {
  const omitted = new Set(Object.values(results).flatMap((result) => result?.u95_omits ?? []));
  return omitted.size ? [`The ± leaves out: ${[...omitted].join("; ")}.`] : [];
}

function drawCable(result, limits) {
  const { profile, range_m: range, resolution_m: resolution, floor, far_floor: farFloor, reflections, changes } = result;
  const lowest = decibels(floor) - 20;
  const points = profile.map((size, n) => ({ x: (range * n) / profile.length, y: Math.max(decibels(size), lowest) }));
  const note = (prefix) => (one) =>
    ({ x: one.distance_m, y: decibels(one.magnitude), label: `${prefix}${fixed(one.distance_m, 2, " m")}` });
  const isNew = (one) => changes?.some((change) => Math.abs(change.distance_m - one.distance_m) < resolution / 2);
  plot($("cable").querySelector("svg"), [points], {
    xAxis: numbers("m"),
    notes: [...reflections.filter((one) => !isNew(one)).map(note("")), ...(changes ?? []).map(note("changed: "))],
    limits: limits.filter(({ quantity }) => quantity === "cable.magnitude").map(({ name, limit }) => ({ y: decibels(limit), label: name })),
  });
  const atTheEnd = farFloor > 1.1 * floor ? `, or at the far end below ${fixed(decibels(farFloor), 0, " dB")}` : "";
  $("cable").querySelector("p").textContent =
    `Resolution ${fixed(resolution, 2, " m")}, range ${fixed(range, 1, " m")}, of which ${fixed(result.usable_range_m, 1, " m")} can be used; ` +
    `nothing is listed below ${fixed(decibels(floor), 0, " dB")}${atTheEnd}.`;
}

function drawPermittivity(result) {
  const series = [result.eps_real, result.eps_loss].map((values) => values.map((y, n) => ({ x: result.freq_hz[n], y })));
  plot($("permittivity").querySelector("svg"), series, { xAxis: numbers("Hz") });
}

export function drawResults({ figures, results, flags, doubtful, limits }) {
  const shown = Object.values(figures).filter(({ result, needs }) => !needs || results[result]?.[needs]);
  const troubles = Object.entries(results).filter(([, result]) => result?.quality & doubtful);
  $("results").replaceChildren(
    ...shown.map((figure) => card(figure, results[figure.result], doubtful)),
    ...troubles.map(([name, result]) => element("div", `${name}: ${result.cause ?? flagNames(result.quality, flags)}`, "figure wide")),
    ...omissions(results).map((text) => element("p", text, "wide")),
  );
  $("cable").hidden = !results.cable?.profile;
  $("permittivity").hidden = !results.permittivity?.eps_real;
  if (!$("cable").hidden) drawCable(results.cable, limits);
  if (!$("permittivity").hidden) drawPermittivity(results.permittivity);
}

// A feeder: its VSWR against frequency, and where its cable has changed.

import { crossesGap, limitsOnGamma, sweepOf } from "./detail.js";
import { fixed, moment, plain } from "./format.js";
import { numbers, plot } from "./plot.js";
import { $, key } from "./svg.js";

const HIGHEST_VSWR = 10; // it grows without bound, and would flatten the part that matters
const OF_A_FEEDER = ["vswr", "return_loss_db"];
const vswr = (size) => (size < 1 ? (1 + size) / (1 - size) : Infinity);

// Whether the daemon seems to watch a feeder: it sweeps, and analyses a cable or an antenna, or has an alarm on the
// match.
export const isFeeder = ({ results, limits, health }) => health.measure.frequencies_hz.length > 1 &&
  ("cable" in results || "antenna" in results || limits.some(({ quantity }) => OF_A_FEEDER.includes(quantity)));

// Returns why no baseline is drawn, or "" if there is one.
function baselineWords({ baseline, health }) {
  if (baseline.length) return "";
  return health.baseline_time
    ? "The baseline was taken at another reference plane, so it is not shown. Take a new one."
    : "There is no baseline. Take one while the feeder is sound: sixport ctl baseline.";
}

// Plots VSWR against frequency, with the baseline and the limits.
function drawMatch(state) {
  const readings = sweepOf(state);
  const limits = limitsOnGamma(state).map((limit) => ({ ...limit, y: vswr(limit.magnitude), show: true }));
  const ceiling = Math.max(HIGHEST_VSWR, ...limits.map(({ y }) => 1.2 * y));
  const height = (size) => Math.min(vswr(size), ceiling);
  // Until a new calibration has been through the sweep, some readings may be of another plane.
  const comparable = readings.every(({ cal }) => cal === state.calibration.id);
  const baseline = (comparable ? state.baseline : []).map(([x, re, im], n, all) =>
    ({ x, y: height(Math.hypot(re, im)), afterGap: crossesGap(state, all[n - 1]?.[0], x) }));
  plot($("match").querySelector("svg"), [readings.map((r) => ({ ...r, x: r.freq_hz, y: height(r.mag) })), baseline], {
    xAxis: numbers("Hz"),
    limits: limits.map((limit) => ({ ...limit, label: `${limit.label}: ${limit.side} ${plain(Number(limit.y.toPrecision(3)))}` })),
    least: 1,
    others: "baseline",
    mostDots: 10,
  });
  const taken = state.health.baseline_time;
  key($("match").querySelector(".key"), [
    ["first", "━", "now"],
    baseline.length && ["baseline", "━", `baseline${taken ? ` of ${moment(taken)}` : ""}`],
    readings.some(({ flagged }) => flagged) && ["bad", "○", "flagged or stale"],
  ]);
  const cut = readings.some(({ mag }) => vswr(mag) > ceiling) ? `Anything above ${plain(ceiling)} is drawn at ${plain(ceiling)}. ` : "";
  $("match").querySelector(".words").textContent = `1 is a perfect match; higher is worse. ${cut}${baselineWords(state)}`;
}

// Returns [class, sentence] on whether, and where, the cable has changed since the baseline.
function findingOf({ changes, quality, cause }, doubtful) {
  if (quality & doubtful) return ["caution", `Do not rely on this plot: ${cause ?? "the sweep is flagged or stale"}.`];
  if (!changes) return ["caution", "Without a baseline, no change can be told."];
  if (!changes.length) return ["", "Nothing has changed since the baseline."];
  const each = [...changes].sort((a, b) => a.distance_m - b.distance_m).map((one) => `by ${fixed(one.magnitude, 3)} at ${fixed(one.distance_m, 1, " m")}`);
  const advice = changes.length > 1 ? " Look at the nearest first: a fault also alters how all behind it looks." : "";
  return ["bad", `Changed since the baseline: ${each.join(", ")}.${advice}`];
}

// Plots the cable's reflections against distance, and marks those that are listed or have changed.
function drawCable(result, { limits, doubtful }) {
  const { profile, range_m: range, resolution_m: resolution, floor, far_floor: farFloor, reflections, changes } = result;
  const points = profile.map((y, n) => ({ x: (range * n) / profile.length, y }));
  const heightAt = (metres) => Math.max(0, ...points.filter(({ x }) => Math.abs(x - metres) < resolution / 2).map(({ y }) => y));
  const note = (prefix, look) => (one) => ({ x: one.distance_m, y: heightAt(one.distance_m), look, label: prefix + fixed(one.distance_m, 1, " m") });
  const isNew = (one) => changes?.some((change) => Math.abs(change.distance_m - one.distance_m) < resolution / 2);
  plot($("cable").querySelector("svg"), [points], {
    xAxis: numbers("m"),
    least: 0,
    mostDots: 0,
    notes: [...reflections.filter((one) => !isNew(one)).map(note("", "plain")), ...(changes ?? []).map(note("changed: ", "bad"))],
    limits: limits.filter(({ quantity }) => quantity === "cable.magnitude").map(({ label, limit, side }) => ({ y: limit, side, label })),
  });
  const [look, finding] = findingOf(result, doubtful);
  Object.assign($("cable").querySelector(".finding"), { className: `finding ${look}`, textContent: finding });
  const rounded = (size) => plain(Number(size.toPrecision(2)));
  const atTheEnd = farFloor > 1.1 * floor ? `, or at the far end below ${rounded(farFloor)}` : "";
  $("cable").querySelector(".words").textContent =
    `Each peak is a place that reflects; 1 would be all of the wave. Resolution ${fixed(resolution, 2, " m")}, range ${fixed(range, 1, " m")}, ` +
    `of which ${fixed(result.usable_range_m, 1, " m")} can be used; nothing is listed below ${rounded(floor)}${atTheEnd}.`;
}

export function drawFeeder(state) {
  $("match").hidden = !isFeeder(state);
  $("cable").hidden = !state.results.cable?.profile;
  if (!$("match").hidden) drawMatch(state);
  if (!$("cable").hidden) drawCable(state.results.cable, state);
}

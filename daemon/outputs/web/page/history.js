// One quantity over time.

import { decibels } from "./format.js";
import { numbers, plot, times } from "./plot.js";
import { $ } from "./svg.js";

const OF_GAMMA = {
  return_loss_db: { label: "Return loss at the marker", unit: "dB", of: (size) => -decibels(size) },
  phase_deg: { label: "Phase at the marker", unit: "°", mean: ({ re, im }) => re.map((x, n) => (Math.atan2(im[n], x) * 180) / Math.PI) },
};

export const quantities = (figures) => ({ ...figures, ...OF_GAMMA, temp_c: { label: "Board temperature", unit: "°C" } });
export const isOfGamma = (name) => name in OF_GAMMA;

// `series` is as history.json gives it; `limits` are {y, label}. The extremes show what a mean would hide.
export function drawHistory({ unit, of = (value) => value, mean }, series, limits) {
  const curves = mean ? [mean(series)] : [series.value, series.min, series.max];
  const points = curves.map((values) => series.time_s.map((x, n) => ({ x, y: of(values[n]), afterGap: series.after_gap[n] })));
  plot($("over-time"), series.time_s.length > 1 ? points : [[]], { xAxis: times, yAxis: numbers(unit), limits, others: "faint" });
}

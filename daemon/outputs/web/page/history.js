// One quantity over time.

import { decibels } from "./format.js";
import { numbers, plot, times } from "./plot.js";
import { $ } from "./svg.js";

const OF_GAMMA = {
  return_loss_db: { label: "Return loss at the marker", unit: "dB", of: (re, im) => -decibels(Math.hypot(re, im)) },
  phase_deg: { label: "Phase at the marker", unit: "°", of: (re, im) => (Math.atan2(im, re) * 180) / Math.PI },
};
const GAP = 3; // usual steps

export const quantities = (figures) => ({ ...figures, ...OF_GAMMA, temp_c: { label: "Board temperature", unit: "°C" } });
export const isOfGamma = (name) => name in OF_GAMMA;

// `series` is as history.json gives it; `limits` are {y, label}.
export function drawHistory({ unit, of }, series, limits) {
  const steps = series.time_s.slice(1).map((time, n) => time - series.time_s[n]);
  const usual = [...steps].sort((a, b) => a - b)[steps.length >> 1];
  const points = series.time_s.map((x, n) =>
    ({ x, y: of ? of(series.re[n], series.im[n]) : series.value[n], afterGap: steps[n - 1] > GAP * usual }));
  plot($("over-time"), [points.length > 1 ? points : []], { xAxis: times, yAxis: numbers(unit), limits });
}

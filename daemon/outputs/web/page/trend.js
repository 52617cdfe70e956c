// One quantity over time, with its limits, the events, and the times that have no good value.

import { limitsOnGamma, markerHz } from "./detail.js";
import { SIGNS, happenings } from "./events.js";
import { amount, decibels, moment } from "./format.js";
import { numbers, plot, say, times } from "./plot.js";
import { $, get, key, offer } from "./svg.js";
import { wordsOf } from "./wording.js";

const LONGEST_WAIT_MS = 60000; // the newest minute or hour changes as it fills
const REST = 10; // times as long as the last answer took, before the same is asked again
const TIMEOUT_MS = 600000;
const KINDS = { raised: "alarm raised", cleared: "alarm cleared", other: "other event" };
let asked = {};
let shown;
let isChosen = false; // until a person chooses a quantity, the trend is of the one that needs attention

// Returns the index of the first lead that has an active alarm, or 0.
const firstInAlarm = ({ leads, health }) => Math.max(0, leads.findIndex(({ alarms }) => alarms.some((name) => health.alarms.includes(name))));
$("series").addEventListener("change", () => (isChosen = true));

// Turns alarms' limits into the form that `plot` takes.
const drawn = (limits, unit) =>
  limits.map(({ label, limit, side }) => ({ y: limit, side, show: true, label: `${label}: ${side} ${amount(limit, unit)}` }));

// Returns the quantities that have a trend, by their value in the menu. `of` is what history.json calls one, and `as`
// turns its numbers into the quantity.
function quantities(state) {
  const hz = markerHz();
  const leads = state.leads.map(({ label, unit, alarms }, place) => [`lead/${place}`, {
    label, unit, limits: drawn(state.limits.filter(({ name }) => alarms.includes(name)), unit),
  }]);
  const others = Object.entries(state.figures).filter(([name]) => !state.leads.some(({ quantity }) => quantity === name));
  return new Map([
    ...leads,
    ...others,
    ["return_loss_db", {
      label: "Return loss at the marker", unit: "dB", of: hz, as: (size) => -decibels(size),
      limits: limitsOnGamma(state).filter(({ covers }) => covers(hz)).map(({ label, magnitude }) => ({ label, y: -decibels(magnitude) })),
    }],
    ["phase_deg", { label: "Phase at the marker", unit: "°", of: hz, isPhase: true }],
    ["temp_c", { label: "Board temperature", unit: "°C" }],
  ]);
}

// Turns the lists of history.json into the plot's points.
function pointsOf(series, { as = (value) => value, isPhase }) {
  const phase = (n) => (Math.atan2(series.im[n], series.re[n]) * 180) / Math.PI;
  return series.time_s.map((x, n) => {
    const point = { x, afterGap: series.after_gap[n], flagged: series.partial[n] };
    if (isPhase) return { ...point, y: phase(n), afterGap: point.afterGap || Math.abs(phase(n) - phase(n - 1)) > 180 };
    return { ...point, y: as(series.value[n]), low: as(series.min[n]), high: as(series.max[n]) };
  });
}

// Draws the trend that was fetched last, with its marks and its key.
export function redrawTrend() {
  if (!shown) return;
  const { series, quantity, state } = shown;
  const points = pointsOf(series, quantity);
  const marks = series.events.map((event) => {
    const [look, sign] = SIGNS[event.kind];
    const more = event.count > 1 ? `, and ${event.count - 1} more before it` : "";
    return { x: event.time_s, look, sign, label: `${moment(1000 * event.time_s)}: ${wordsOf(event, state).join(": ")}${more}` };
  });
  plot($("over-time"), [points], {
    xAxis: times,
    yAxis: numbers(quantity.unit),
    limits: quantity.limits,
    reach: [series.from_s, series.until_s],
    least: quantity.unit === "" && points.every(({ low }) => low >= 0) ? 0 : undefined,
    gaps: series.gaps,
    evenIfEmpty: series.numberless,
    marks,
    mostDots: 0,
  });
  key($("trend-key"), [
    points.some(({ low, high }) => low !== high) && ["faint", "█", "lowest to highest"],
    series.gaps.length && ["gap", "█", "no good value"],
    series.numberless && ["plain", "No line:", "measured, but there is no number to give"],
    series.events.some((event) => event.redefined) && ["bad", "⚠", "this quantity was redefined: earlier values are by its old table and unit"],
    series.partial.includes(true) && ["bad", "○", "values partly missing or flagged"],
    ...Object.entries(KINDS).map(([kind, meaning]) => series.events.some((event) => event.kind === kind) && [...SIGNS[kind], meaning]),
  ]);
}

// Updates the menu, and fetches and draws the chosen trend. It asks again when the choice changes, and otherwise as
// often as the answer can change and the daemon can spare.
export async function followTrend(state) {
  const all = quantities(state);
  offer($("series"), [...all].map(([name, { label }]) => [name, label]));
  if (!isChosen) $("series").value = `lead/${firstInAlarm(state)}`;
  const [name, span] = [$("series").value, $("span").value];
  const quantity = all.get(name);
  const path = `history.json?of=${encodeURIComponent(quantity.of ?? name)}&span=${span}`;
  const [choice, began, after] = [`${name} ${path}`, performance.now(), happenings(state)];
  $("csv").href = `history.csv?span=${span}`;
  $("trend-note").textContent = state.keeps_history ? "" : "This trend starts anew with each restart. [history] in the configuration keeps it.";
  if (choice !== asked.choice) {
    asked.control?.abort();
    shown = undefined;
    say($("over-time"), "Reading the record…");
  } else if (began < asked.restedAt || (began < asked.dueAt && after === asked.after)) {
    return;
  }
  const own = (asked = { choice, after, control: new AbortController(), restedAt: Infinity });
  const timer = setTimeout(() => own.control.abort(), TIMEOUT_MS);
  const series = await get(path, own.control.signal).catch(() => null);
  clearTimeout(timer);
  if (own !== asked) return;
  const now = performance.now();
  own.restedAt = series ? now + REST * (now - began) : now;
  own.dueAt = began + Math.min(LONGEST_WAIT_MS, 500 * (series?.step_s ?? 0));
  if (series) shown = { series, quantity, state };
  else if (!shown) say($("over-time"), "The record could not be read");
  redrawTrend();
}

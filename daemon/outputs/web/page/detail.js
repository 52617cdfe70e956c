// For the RF engineer: every figure, the sweep around one marker, and the daemon's health.

import { decibels, duration, fixed, flagNames, hertz, moment, roughly, withUncertainty } from "./format.js";
import { degrees, numbers, plot } from "./plot.js";
import { smith } from "./smith.js";
import { $, element, fill, offer } from "./svg.js";

const TRAIL = 30;
const MOST_TRAILED = 3; // frequencies: in a sweep, the trail would only hide the trace
const ofVswr = (vswr) => (vswr - 1) / (vswr + 1);
const MAGNITUDES = { "vswr": ofVswr, "antenna.worst_vswr": ofVswr, "return_loss_db": (loss) => 10 ** (-loss / 20) };
let trail = [];

export const markerHz = () => Number($("frequency").value);
// Returns the polled frequencies, in rising order.
const polledBy = ({ health }) => [...health.measure.frequencies_hz].sort((a, b) => a - b);

// Fills the description list `id` with the names and texts in `rows`.
function list(id, rows) {
  fill($(id), Object.entries(rows).flatMap(([name, text]) => [element("dt", name), element("dd", text)]));
}

// Returns the alarms' limits on VSWR and return loss as limits on |Γ|, with the frequencies that each covers. `side` is
// that of |Γ|, which rises as return loss falls.
export function limitsOnGamma({ limits, band_hz: band }) {
  return limits.filter(({ quantity }) => Object.hasOwn(MAGNITUDES, quantity)).map(({ label, quantity, limit, side, frequencies_hz: only }) => {
    const where = quantity === "antenna.worst_vswr" ? band : only;
    const [from, to] = where ? [Math.min(...where), Math.max(...where)] : [];
    return {
      label,
      magnitude: MAGNITUDES[quantity](limit),
      side: (side === "below") === (quantity === "return_loss_db") ? "above" : "below",
      covers: (hz) => only?.includes(hz) ?? !(hz < from || hz > to),
      from,
      to,
    };
  }).filter(({ magnitude }) => magnitude > 0 && magnitude < 1);
}

// Whether the step up to `hz` from the point before it crosses a gap between the bands of the sweep.
export const crossesGap = ({ gaps_hz: gaps }, before, hz) => gaps.some(([low, high]) => before <= low && high <= hz);

// Returns the latest readings that have a Γ, by rising frequency, each marked if it is `flagged` or `afterGap`.
export function sweepOf(state) {
  const polled = polledBy(state);
  const byFrequency = new Map(state.latest.filter((r) => r.re != null).map((r) => [r.freq_hz, r]));
  return polled.flatMap((hz, n) => {
    const reading = byFrequency.get(hz);
    const afterGap = !byFrequency.has(polled[n - 1]) || crossesGap(state, polled[n - 1], hz);
    return reading ? [{ ...reading, flagged: Boolean(reading.quality & state.doubtful), afterGap }] : [];
  });
}

// Adds a new good reading to the marker's trail. Another frequency or calibration, or no reading, empties the trail.
function extendTrail(reading) {
  const same = trail.filter(({ freq_hz: hz, cal }) => hz === reading?.freq_hz && cal === reading.cal);
  trail = reading && !reading.flagged && reading.seq !== same.at(-1)?.seq ? [...same, reading].slice(-TRAIL) : same;
}

// Draws the Smith chart and the plots of magnitude and phase, and lists the reading at the marker.
function drawSweep(state) {
  const readings = sweepOf(state);
  const marker = readings.findIndex((r) => r.freq_hz === markerHz());
  const pick = (index) => {
    $("frequency").value = readings[index].freq_hz;
    drawSweep(state);
  };
  const limits = limitsOnGamma(state);
  const common = { xAxis: numbers("Hz"), marker, pick };
  const wraps = (r, n) => Math.abs(r.phase_deg - readings[n - 1]?.phase_deg) > 180;
  extendTrail(readings.length > MOST_TRAILED ? undefined : readings[marker]);
  smith($("smith"), readings, { z0: state.calibration.z0 ?? 50, trail, limits: limits.map(({ magnitude }) => magnitude), marker, pick });
  plot($("over-frequency"), [readings.map((r) => ({ ...r, x: r.freq_hz, y: decibels(r.mag) }))], {
    ...common,
    limits: limits.map((limit) => ({ ...limit, y: decibels(limit.magnitude) })),
  });
  plot($("phase"), [readings.map((r, n) => ({ ...r, x: r.freq_hz, y: r.phase_deg, afterGap: r.afterGap || wraps(r, n) }))], {
    ...common,
    yAxis: degrees,
  });
  listReading(state.latest.find((r) => r.freq_hz === markerHz()), state.flags);
}

function listReading(reading, flags) {
  list("reading", !reading ? {} : {
    "Γ": `${fixed(reading.mag, 4)} ∠ ${fixed(reading.phase_deg, 1, "°")}`,
    "u95": fixed(reading.u95, 4),
    "Return loss": fixed(reading.return_loss_db, 2, " dB"),
    "VSWR": fixed(reading.vswr, 2),
    "R, X": `${fixed(reading.r_ohm, 1, " Ω")}, ${fixed(reading.x_ohm, 1, " Ω")}`,
    "Residual": fixed(reading.residual, 1, " σ"),
    ...("foreign_db" in reading && { "Foreign wave": reading.foreign_db == null ? "none shows" : fixed(reading.foreign_db, 1, " dB") }),
    "Quality": flagNames(reading.quality, flags) || "good",
    "Taken": moment(reading.time),
  });
}

function listHealth({ health, calibration, stalled }) {
  const { board, broker, spool } = health;
  list("health", {
    "Mode": stalled ? "stalled" : health.mode.replaceAll("_", " "),
    "Board": `${board.serial ?? ""} ${board.link}, ${fixed(board.temp_c, 1, " °C")}`,
    "Calibration": calibration.id ?? "none",
    "Its age": calibration.id ? duration(calibration.age_s) : "–",
    "Plane": calibration.id ? `${calibration.plane}${health.fixture ? `, then the fixture (${health.fixture})` : ""}` : "–",
    "Tracking": health.tracking?.state ?? "–",
    "Broker": broker.link,
    "Spool": `${spool.stored} stored, ${spool.dropped} dropped`,
    "Clock": health.clock.synchronized ? "synchronized" : "not synchronized",
    "Running for": duration(health.uptime_s),
  });
}

// Returns the element that shows one figure of a result, with its uncertainty.
function card({ field, u95, label, unit }, result, doubtful) {
  const [value, named, uncertainty] = withUncertainty(result?.[field], result?.[u95], unit);
  return element("div", "", `figure${result?.quality & doubtful ? " flagged" : ""}`,
    element("span", label + (result?.spot_hz ? ` at ${roughly(result.spot_hz)}` : "")),
    element("b", `${value} ${named}`.trim()),
    element("span", uncertainty));
}

// Draws a card for each figure that is not among the leads, and the causes of flagged results.
function drawFigures({ figures, results, flags, doubtful, leads }) {
  const shown = Object.entries(figures)
    .filter(([name, { result, needs }]) => !leads.some(({ quantity }) => quantity === name) && (!needs || results[result]?.[needs]))
    .map(([, figure]) => figure);
  const sources = [...new Set(shown.map(({ result }) => result))].map((name) => [name, results[name]]);
  const omitted = new Set(sources.flatMap(([, result]) => result?.u95_omits ?? []));
  fill($("results"), [
    ...shown.map((figure) => card(figure, results[figure.result], doubtful)),
    ...sources.filter(([, result]) => result?.quality & doubtful)
      .map(([name, result]) => element("div", `${name}: ${result.cause ?? flagNames(result.quality, flags)}`, "figure wide")),
    ...(omitted.size ? [element("p", `The ± does not include errors in ${[...omitted].join(", or in ")}.`, "wide small")] : []),
  ]);
}

function drawPermittivity(state) {
  const result = state.results.permittivity;
  $("permittivity").hidden = !result?.eps_real;
  if ($("permittivity").hidden) return;
  const flagged = Boolean(result.quality & state.doubtful);
  const places = result.freq_hz.map((x, n, all) => ({ x, flagged, afterGap: crossesGap(state, all[n - 1], x) }));
  const series = [result.eps_real, result.eps_loss].map((values) => values.map((y, n) => ({ ...places[n], y })));
  plot($("permittivity").querySelector("svg"), series, { xAxis: numbers("Hz") });
}

// Updates the marker's menu of frequencies and, if the section of details is open, draws all of it.
export function drawDetail(state) {
  const polled = polledBy(state);
  if (offer($("frequency"), polled.map((hz) => [hz, hertz(hz)]))) $("frequency").selectedIndex = (polled.length - 1) >> 1;
  if (!$("detail").open) return;
  drawFigures(state);
  drawSweep(state);
  drawPermittivity(state);
  listHealth(state);
}

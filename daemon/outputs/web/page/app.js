// Polls the daemon, and draws its state around one marker.

import { decibels, duration, fixed, flagNames, hertz } from "./format.js";
import { drawHistory, isOfGamma, quantities } from "./history.js";
import { degrees, numbers, plot } from "./plot.js";
import { drawResults } from "./results.js";
import { smith } from "./smith.js";
import { $, element } from "./svg.js";

const POLL_MS = 1000;
const LONG_SPAN_MS = 60000; // its rows are minutes or hours
const HISTORY_TIMEOUT_MS = 30000;
const TRAIL = 30;
const MAGNITUDES = { vswr: (vswr) => (vswr - 1) / (vswr + 1), return_loss_db: (loss) => 10 ** (-loss / 20) };
let state;
let fetched = {};
let trail = { hz: null, points: [] };

const markerHz = () => Number($("frequency").value);

async function get(path, timeout = 4000) {
  return (await fetch(path, { signal: AbortSignal.timeout(timeout) })).json();
}

// Returns whether the options were new.
function offer(select, options) {
  if ([...select.options].map((option) => option.value).join() === options.map(([value]) => value).join()) return false;
  select.replaceChildren(...options.map(([value, label]) => new Option(label, value)));
  return true;
}

function list(id, rows) {
  $(id).replaceChildren(...Object.entries(rows).flatMap(([name, text]) => [element("dt", name), element("dd", text)]));
}

function limitsOnGamma() {
  return state.limits.filter(({ quantity }) => quantity in MAGNITUDES).map(({ name, quantity, limit, frequencies_hz: only }) => ({
    label: name,
    magnitude: MAGNITUDES[quantity](limit),
    only,
    ...(only && { from: Math.min(...only), to: Math.max(...only) }),
  })).filter(({ magnitude }) => magnitude > 0 && magnitude < 1);
}

function drawSweep() {
  const polled = [...state.health.measure.frequencies_hz].sort((a, b) => a - b);
  const byFrequency = new Map(state.latest.filter((r) => r.re != null).map((r) => [r.freq_hz, r]));
  const readings = polled.flatMap((hz, n) => {
    const reading = byFrequency.get(hz);
    return reading ? [{ ...reading, flagged: Boolean(reading.quality & state.doubtful), afterGap: !byFrequency.has(polled[n - 1]) }] : [];
  });
  if (offer($("frequency"), polled.map((hz) => [hz, hertz(hz)]))) $("frequency").selectedIndex = (polled.length - 1) >> 1;
  const marker = readings.findIndex((r) => r.freq_hz === markerHz());
  const pick = (index) => {
    $("frequency").value = readings[index].freq_hz;
    drawSweep();
  };
  const limits = limitsOnGamma();
  const common = { xAxis: numbers("Hz"), marker, pick };
  const wraps = (r, n) => Math.abs(r.phase_deg - readings[n - 1]?.phase_deg) > 180;
  smith($("smith"), readings, {
    z0: state.calibration.z0 ?? 50,
    trail: trail.hz === markerHz() ? trail.points : [],
    limits: limits.map(({ magnitude }) => magnitude),
    marker,
    pick,
  });
  plot($("over-frequency"), [readings.map((r) => ({ ...r, x: r.freq_hz, y: decibels(r.mag) }))], {
    ...common,
    limits: limits.map((limit) => ({ ...limit, y: decibels(limit.magnitude) })),
  });
  plot($("phase"), [readings.map((r, n) => ({ ...r, x: r.freq_hz, y: r.phase_deg, afterGap: r.afterGap || wraps(r, n) }))], {
    ...common,
    yAxis: degrees,
  });
  listReading(state.latest.find((r) => r.freq_hz === markerHz()));
}

function listReading(reading) {
  list("reading", !reading ? {} : {
    "Γ": `${fixed(reading.mag, 4)} ∠ ${fixed(reading.phase_deg, 1, "°")}`,
    "u95": fixed(reading.u95, 4),
    "Return loss": fixed(reading.return_loss_db, 2, " dB"),
    "VSWR": fixed(reading.vswr, 2),
    "R, X": `${fixed(reading.r_ohm, 1, " Ω")}, ${fixed(reading.x_ohm, 1, " Ω")}`,
    "Residual": fixed(reading.residual, 1, " σ"),
    ...("foreign_db" in reading && { "Foreign wave": reading.foreign_db == null ? "none shows" : fixed(reading.foreign_db, 1, " dB") }),
    "Quality": flagNames(reading.quality, state.flags) || "good",
    "Taken": new Date(reading.time).toLocaleString(),
  });
}

function showStatus(status) {
  $("status").textContent = status.replaceAll("_", " ");
  $("status").className = `badge ${status}`;
}

function drawHealth({ id, health, calibration, stalled, status }) {
  const { board, broker, spool } = health;
  const outage = broker.link === "up" ? [] : [`The broker is away${broker.problem ? ` (${broker.problem})` : ""}: ${spool.stored} messages wait on the disk`];
  const alarms = health.alarms.map((name) => `${name}: ${state[`alarm/${name}`].cause}`);
  document.title = $("name").textContent = `sixport ${id}`;
  document.body.classList.toggle("stale", !health.publishing || stalled);
  $("mode").textContent = stalled ? "stalled" : health.mode.replaceAll("_", " ");
  showStatus(status);
  $("alarms").replaceChildren(...[...outage, ...alarms].map((text) => element("li", text)));
  list("health", {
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

async function trailAt(hz) {
  const recent = await get(`history.json?of=${hz}&span=recent`);
  return recent.re.map((re, n) => ({ re, im: recent.im[n] })).slice(-TRAIL);
}

async function fetchHistory() {
  const all = quantities(state.figures);
  offer($("series"), Object.entries(all).map(([name, { label }]) => [name, label]));
  const [name, span, hz] = [$("series").value, $("span").value, markerHz()];
  const path = `history.json?of=${isOfGamma(name) ? hz : name}&span=${span}`;
  if (path !== fetched.path || span === "recent" || Date.now() - fetched.at > LONG_SPAN_MS) {
    fetched = { path, at: Date.now(), series: await get(path, HISTORY_TIMEOUT_MS) };
  }
  const limits = name === "return_loss_db"
    ? limitsOnGamma().filter(({ only }) => only?.includes(hz) ?? true).map(({ label, magnitude }) => ({ label, y: -decibels(magnitude) }))
    : state.limits.filter(({ quantity }) => quantity === name).map(({ name: label, limit }) => ({ label, y: limit }));
  // In a sweep, the trail would only hide the trace.
  trail = { hz, points: state.latest.length > 3 ? [] : await trailAt(hz) };
  $("csv").href = `history.csv?span=${span}`;
  drawHistory(all[name], fetched.series, limits);
}

async function refresh() {
  try {
    state = await get("state.json?brief");
    drawHealth(state);
    drawResults(state);
    drawSweep();
    await fetchHistory();
  } catch {
    $("mode").textContent = "no connection";
    showStatus("failure");
    document.body.classList.add("stale");
  }
}

async function poll() {
  await refresh();
  setTimeout(poll, POLL_MS);
}

for (const id of ["frequency", "series", "span"]) $(id).onchange = refresh;
poll();

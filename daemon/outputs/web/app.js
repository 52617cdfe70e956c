// Draws state.json. Text is only ever set with textContent, so nothing from the board or config is markup.
"use strict";

const $ = (id) => document.getElementById(id);
const fixed = (value, digits, unit = "") => (value == null ? "–" : `${value.toFixed(digits)}${unit}`);
const megahertz = (hz) => `${hz / 1e6} MHz`;
const dotClass = (reading) => (reading.quality ? "dot flagged" : "dot");

function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function shape(tag, attributes, text = "") {
  const node = document.createElementNS($("smith").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function smithGrid() {
  const resistances = [0, 0.2, 0.5, 1, 2, 5].map((r) =>
    shape("circle", { class: "grid", cx: r / (1 + r), r: 1 / (1 + r) }));
  const reactances = [0.2, 0.5, 1, 2, 5].flatMap((x) => [1, -1].map((sign) => {
    const end = `${(x * x - 1) / (x * x + 1)} ${(-sign * 2 * x) / (x * x + 1)}`;
    return shape("path", { class: "grid", d: `M1 0A${1 / x} ${1 / x} 0 0 ${+(sign > 0)} ${end}` });
  }));
  return [...resistances, ...reactances, shape("path", { class: "grid", d: "M-1 0H1" })];
}

function drawSmith(trail, latest) {
  const points = trail.filter((r) => r.quality === 0).map((r) => `${r.re},${-r.im}`).join(" ");
  const centre = latest && { cx: latest.re, cy: -latest.im };
  const marks = latest?.re == null ? [] : [
    shape("circle", { class: dotClass(latest), ...centre, r: 0.022, opacity: 0.6 }),
    shape("circle", { class: "u95", ...centre, r: latest.u95 }),
  ];
  $("smith").replaceChildren(...smithGrid(), shape("polyline", { class: "trace", points }), ...marks);
}

function drawReturnLoss(svg, all, position, label) {
  const readings = all.filter((r) => r.return_loss_db != null);
  if (!readings.length) return svg.replaceChildren();
  const [first, last] = [Math.min(...readings.map(position)), Math.max(...readings.map(position))];
  const deepest = 10 * Math.max(1, Math.ceil(Math.max(...readings.map((r) => r.return_loss_db)) / 10));
  const x = (r) => 46 + 346 * (last > first ? (position(r) - first) / (last - first) : 0.5);
  const y = (db) => 8 + (138 * Math.max(0, db)) / deepest;
  const points = readings.filter((r) => !r.quality).map((r) => `${x(r)},${y(r.return_loss_db)}`).join(" ");
  svg.replaceChildren(
    ...[0, deepest / 2, deepest].flatMap((db) => [
      shape("path", { class: "grid", d: `M46 ${y(db)}H392` }),
      shape("text", { x: 40, y: y(db) + 4, "text-anchor": "end" }, `${db} dB`),
    ]),
    shape("text", { x: 46, y: 164 }, label(first)),
    shape("text", { x: 392, y: 164, "text-anchor": "end" }, label(last)),
    shape("polyline", { class: "trace", points }),
    ...readings.filter((r) => r.quality || readings.length < 40).map((r) =>
      shape("circle", { class: dotClass(r), cx: x(r), cy: y(r.return_loss_db), r: 2.5 })),
  );
}

function list(id, rows) {
  $(id).replaceChildren(...Object.entries(rows).flatMap(([name, text]) => [element("dt", name), element("dd", text)]));
}

function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([s]) => seconds >= 2 * s) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

function chosenFrequency(frequencies) {
  const select = $("frequency");
  if ([...select.options].map((option) => option.value).join() !== frequencies.join()) {
    select.replaceChildren(...frequencies.map((hz) => new Option(megahertz(hz), hz)));
  }
  return Number(select.value);
}

function listReading(reading, flags) {
  list("reading", !reading ? {} : {
    "Γ": `${fixed(reading.mag, 4)} ∠ ${fixed(reading.phase_deg, 1, "°")}`,
    "u95": fixed(reading.u95, 4),
    "Return loss": fixed(reading.return_loss_db, 2, " dB"),
    "VSWR": fixed(reading.vswr, 2),
    "R, X": `${fixed(reading.r_ohm, 1, " Ω")}, ${fixed(reading.x_ohm, 1, " Ω")}`,
    "Residual": fixed(reading.residual, 1, " σ"),
    "Quality": Object.keys(flags).filter((name) => reading.quality & flags[name]).join(", ") || "good",
    "Taken": new Date(reading.time).toLocaleString(),
  });
}

function draw(state) {
  const { health, calibration } = state;
  const hz = chosenFrequency(health.measure.frequencies_hz);
  const trail = state.trail.filter((r) => r.freq_hz === hz);
  const latest = state.latest.find((r) => r.freq_hz === hz);
  document.title = $("name").textContent = `sixport ${state.id}`;
  $("mode").textContent = health.mode.replaceAll("_", " ");
  const idle = health.board.link !== "up" || health.mode === "uncalibrated" || health.alarms.includes("device_away");
  document.body.classList.toggle("stale", idle);
  $("alarms").replaceChildren(...health.alarms.map((name) => element("li", `${name}: ${state[`alarm/${name}`].cause}`)));
  listReading(latest, state.flags);
  list("health", {
    "Board": `${health.board.serial ?? ""} ${health.board.link}, ${fixed(health.board.temp_c, 1, " °C")}`,
    "Calibration": calibration.id ?? "none",
    "Its age": calibration.id ? duration(calibration.age_s) : "–",
    "Spool": `${health.spool.stored} stored, ${health.spool.dropped} dropped`,
    "Clock": health.clock.synchronized ? "synchronized" : "not synchronized",
    "Running for": duration(health.uptime_s),
  });
  drawSmith(trail, latest);
  drawReturnLoss($("over-time"), trail, (r) => Date.parse(r.time), (ms) => new Date(ms).toLocaleTimeString());
  drawReturnLoss($("over-frequency"), state.latest.sort((a, b) => a.freq_hz - b.freq_hz), (r) => r.freq_hz, megahertz);
}

async function poll() {
  try {
    draw(await (await fetch("state.json", { signal: AbortSignal.timeout(4000) })).json());
  } catch {
    $("mode").textContent = "no connection";
    document.body.classList.add("stale");
  }
  setTimeout(poll, 500);
}

poll();

// The answer to "is all well?": the verdict, the instrument's NE 107 status, and the alarms.

import { amount, duration, fixed, moment, sentence } from "./format.js";
import { limitsOf } from "./leads.js";
import { $, element, fill, shape } from "./svg.js";
import { alarmLabel } from "./wording.js";

// NE 107's words, and its symbols as an outline and a sign, so that none depends on colour.
const STATUS = {
  ok: ["Good", "M3 3H29V29H3Z", "M9 16.5L14 21.5L23 11"],
  maintenance: ["Maintenance required", "M1 6H31V26H1Z", "M8 14H16L19 16L25 12L18 21H8ZM12 14V11M10 11H14M26 17V18"],
  out_of_spec: ["Out of specification", "M16 1L31.5 30H.5Z", "M12.5 15.5A3.5 3.5 0 1 1 17.5 18.6Q16 19.4 16 21.5M16 26V26.1"],
  check: ["Function check", "M.5 3H31.5L16 31Z", "M12.5 7V10A3.5 3.5 0 0 0 19.5 10V7M16 13.5V23"],
  failure: ["Failure", "M16 1A15 15 0 1 0 16 31A15 15 0 1 0 16 1Z", "M10 10L22 22M22 10L10 22"],
};
const SIGNS = { well: "✓", caution: "?", bad: "⚠" };
let probe = "sixport";

function showStatus(status, cause) {
  const [words, outline, sign] = STATUS[status];
  $("instrument").className = status;
  $("status").textContent = words;
  $("status-cause").textContent = sentence(cause ?? "");
  fill($("symbol"), [shape("path", { class: "outline", d: outline }), shape("path", { class: "sign", d: sign })]);
}

function showVerdict(look, words) {
  $("banner").className = look;
  $("name").textContent = probe;
  if ($("verdict").textContent !== `${SIGNS[look]} ${words}`) $("verdict").textContent = `${SIGNS[look]} ${words}`;
  document.title = `${SIGNS[look]} ${words} · ${probe}`;
}

// Returns the banner's [class, words]: the first that applies. NE 107 speaks only of the instrument, so its "ok" is far
// from enough.
function verdict(state) {
  const limits = state.leads.flatMap((lead) => limitsOf(lead, state));
  const named = (wanted) => limits.filter(wanted).map(({ label }) => label).join(", ");
  const [raised, blind, past] = [named((one) => one.active), named((one) => one.unknown), named((one) => one.past)];
  if (raised) return ["bad", `Alarm: ${raised}`];
  if (state.status === "failure") return ["bad", "The instrument has failed"];
  if (state.status === "check") return ["caution", "Not measuring for now"];
  if (state.status === "out_of_spec" || !state.leads.every((lead) => lead.good)) return ["caution", "Do not rely on the value"];
  if (blind) return ["caution", `Cannot judge: ${blind}`];
  if (past) return ["caution", `Past the limit: ${past}`];
  if (state.status !== "ok" || state.health.alarms.length) return ["caution", "The instrument needs attention"];
  if (state.health.broker.link !== "up") return ["caution", "Values are not being delivered"];
  return ["well", "All is well"];
}

// Returns the list item for one alarm, with its cause and its remedy.
function card(look, title, when, cause, remedy) {
  return element("li", "", look,
    element("h2", title, "", when && element("span", when)),
    element("p", cause),
    element("p", "", "remedy", element("b", "What to do: "), remedy));
}

// Returns advice on where to look for an alarm's cause, the nearest change first. A fault also alters how all behind it
// looks, so the largest change need not be the fault.
function whereToLook(lead, { results }) {
  if (lead.distance_m == null) return "Check what the probe measures";
  const changes = (lead.quantity.startsWith("cable.change_") && results.cable?.changes) || [];
  const [nearest, ...behind] = changes.map((one) => one.distance_m).sort((a, b) => a - b).map((metres) => fixed(metres, 1, " m"));
  return behind.length ? `Inspect the cable at ${nearest} first, then at ${behind.join(" and ")}` : `Inspect the cable about ${fixed(lead.distance_m, 1, " m")} along`;
}

// Returns what to do about one of the user's alarms, and when it will clear. The daemon knows nothing of the process,
// so without the user's remedy it can only say where to look.
function remedyOf({ limit, side, hysteresis, hold_s: hold, remedy }, lead, state) {
  const [back, edge] = side === "above" ? ["below", limit - hysteresis] : ["above", limit + hysteresis];
  const againstBaseline = /^(baseline_distance|cable\.change_)/.test(lead.quantity);
  const where = remedy && lead.distance_m == null ? "" : `${whereToLook(lead, state)}. `;
  const advice = remedy ? `${remedy}${/\p{Sentence_Terminal}$/u.test(remedy) ? "" : "."} ` : "";
  return `${where}${advice}The alarm clears by itself once the value is ${back} ${amount(edge, lead.unit)}${hold ? ` for ${duration(hold)}` : ""}.` +
    (againstBaseline ? " If the change is meant to stay, take a new baseline." : "");
}

// Returns a card for each active alarm, the user's first, and one more if the broker is away.
function cards(state) {
  const { health } = state;
  const since = ({ time }) => {
    const seconds = (Date.parse(health.time) - Date.parse(time)) / 1000;
    return `since ${moment(time)}${seconds >= 120 ? ` (${duration(seconds)})` : ""}`;
  };
  const own = state.leads.flatMap((lead) => limitsOf(lead, state).map((limit) => [limit, lead, state[`alarm/${limit.name}`]]));
  const builtIn = health.alarms.filter((name) => !own.some(([limit]) => limit.name === name)).map((name) => [name, state[`alarm/${name}`]]);
  const { broker, spool } = health;
  return [
    ...own.filter(([limit]) => limit.active).map(([limit, lead, alarm]) => card(
      "bad", `⚠ ${limit.label}`, since(alarm),
      `${alarm.cause}.${alarm.unknown || (!lead.good && lead.value == null && !lead.bounds) ? " It cannot judge at present, so this is the last that it knew." : ""}`, remedyOf(limit, lead, state))),
    ...builtIn.filter(([, alarm]) => alarm?.active).map(([name, alarm]) => card(
      "caution", `Instrument: ${alarmLabel(name, state)}`, since(alarm), `${alarm.cause}.`, `${sentence(alarm.remedy ?? "see the cause")}.`)),
    ...(broker.link === "up" ? [] : [card(
      "caution", "The broker is away", "", `${spool.stored} messages wait on the disk${broker.problem ? ` (${broker.problem})` : ""}.`,
      "Check the MQTT broker and the network. What waits is sent when it is back.")]),
  ];
}

export function drawStatus(state) {
  probe = state.id;
  document.body.classList.remove("lost");
  document.body.classList.toggle("stale", !state.health.publishing || state.stalled);
  showVerdict(...verdict(state));
  showStatus(state.status, state.status_cause);
  fill($("alarms"), cards(state));
}

// Shows in the banner `why` there is no state. The alarms stay, dimmed, as the last that was known.
export function drawLost(why, answeredAt) {
  document.body.classList.add("stale", "lost");
  showVerdict("bad", why);
  const known = answeredAt ? `all below is as it was on ${moment(answeredAt)}` : "the daemon has given no state";
  showStatus("failure", `${known}. Check that the daemon runs, and the network`);
}

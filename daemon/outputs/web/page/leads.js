// The values that matter most, each with its uncertainty and its limits.

import { amount, between, duration, fixed, flagNames, roughly, sentence, withUncertainty } from "./format.js";
import { $, element, fill } from "./svg.js";

const SHOWS_AGE_S = 10; // with a long interval, a good value is not one of this moment

// Returns the alarms on a lead, each with whether it is `active`, `past` its limit, or `unknown`. An alarm is `unknown`
// if it has no state yet, if its value is not good, or if there are only bounds and they straddle the limit.
export function limitsOf(lead, state) {
  const ends = lead.bounds ? [lead.bounds[0] ?? -Infinity, lead.bounds[1] ?? Infinity] : [lead.value];
  return state.limits.filter(({ name }) => lead.alarms.includes(name)).map((limit) => {
    const alarm = state[`alarm/${limit.name}`];
    const isPast = (end) => end != null && (limit.side === "above" ? end > limit.limit : end < limit.limit);
    const past = ends.every(isPast);
    const unsure = lead.bounds ? past !== ends.some(isPast) : !lead.good;
    return { ...limit, past, active: Boolean(alarm?.active), unknown: Boolean(alarm?.unknown) || unsure || !(alarm || past) };
  });
}

// Returns why a lead's value is not to be trusted, in words, or "" if it is good.
function doubtOf(lead, { flags, doubtful }) {
  if (lead.good) return "";
  if (lead.quality & flags.STALE) return "No fresh value";
  const what = lead.bounds ? "No exact value" : lead.value == null ? "No value" : "Do not rely on it";
  return `${what}: ${lead.cause ?? `flagged as ${flagNames(lead.quality & doubtful, flags)}`}`;
}

// Returns the list item that states one limit, and how the value stands to it.
function limitLine({ label, side, limit, active, unknown, past }, unit) {
  const [look, words] = active ? ["bad", "⚠ in alarm"] : unknown ? ["caution", "? cannot judge"] : past ? ["caution", "! past the limit"] : ["well", "✓ within"];
  return element("li", "", "", element("span", `${label}: alarm ${side} ${amount(limit, unit)}`), element("b", words, look));
}

// Returns the element that shows one lead. A click on it chooses that lead's trend.
function tile(lead, place, state, lost) {
  const [value, unit, uncertainty] = withUncertainty(lead.value, lead.u95, lead.unit);
  const limits = limitsOf(lead, state);
  const doubt = lost ? sentence(lost) : doubtOf(lead, state);
  const where = lead.distance_m != null ? fixed(lead.distance_m, 1, " m") : lead.value != null && lead.freq_hz && roughly(lead.freq_hz);
  const look = doubt ? "unsure" : limits.some(({ active }) => active) ? "alarmed" : "";
  const words = lead.bounds ? between(lead.bounds, lead.unit) : lead.good && lead.value == null ? "none" : value;
  const node = element("section", "", `lead ${look}`,
    element("h2", lead.label),
    element("p", "", lead.bounds ? "value bounded" : "value", element("b", words), element("span", unit)),
    element("p", [uncertainty, where && `at ${where}`].filter(Boolean).join("  "), "uncertainty"),
    doubt && element("p", doubt, "why"),
    !doubt && lead.age_s >= SHOWS_AGE_S && element("p", `Measured ${duration(lead.age_s)} ago.`),
    element("ul", "", "", ...limits.map((limit) => limitLine(limit, lead.unit))),
    !lead.alarms.length && element("p", "No limit is set."),
    lead.u95 != null && lead.u95_omits.length && element("p", `The ± does not include errors in ${lead.u95_omits.join(", or in ")}.`, "small"));
  node.dataset.series = `lead/${place}`;
  return node;
}

// Draws the leads' tiles, with those in alarm first. If `lost` gives a reason, that is shown and no value is.
export function drawLeads(state, lost) {
  const none = { good: false, value: null, bounds: null, u95: null, freq_hz: null, distance_m: null };
  const inAlarm = ([, lead]) => limitsOf(lead, state).some(({ active }) => active);
  const ordered = [...state.leads.entries()].sort((a, b) => inAlarm(b) - inAlarm(a));
  fill($("leads"), ordered.map(([place, lead]) => tile(lost ? { ...lead, ...none } : lead, place, state, lost)));
}

$("leads").onclick = ({ target }) => {
  const series = target.closest(".lead")?.dataset.series;
  if (!series) return;
  $("series").value = series;
  $("series").dispatchEvent(new Event("change"));
};

// Alarms and events in a person's words. The record keeps the ids and the exact times.

import { moment } from "./format.js";

const BUILT_IN = {
  board: "Board fault", calibration: "Calibration problem", client_id: "Client id in use twice", device_away: "Device away",
  drift: "Drift", spool: "Spool problem", storage: "Storage problem", verify: "Failed verification", tracking: "Tracking problem",
  detector: "Failed detector", delivery: "Delivery problem", configuration: "Configuration problem", analysis: "No good result",
  quality: "Flagged readings", blind: "An alarm cannot judge", policy: "Automatic check failed", interference: "Interference",
  history: "Record problem",
};
const TITLES = {
  start: "Daemon started", stop: "Daemon stopped", board: "Board", calibration: "Calibration", baseline: "Baseline",
  references: "Probe references", settings: "Settings", restore: "Restored", clock: "Clock",
};
const TIME = /\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)/g;
// A calibration's id begins with its time. It stays where it is part of a path, or of a command to type.
const CALIBRATION = /(--cal |[/-])?(?:the )?(?:calibration )?\b(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)Z-[0-9a-f]{8}/g;
const OTHER_IDS = /, run [0-9a-f]{12}\b|; id (['"]|-?\d).*$| '[^' ]*'(?= is running)/gs;
// Looks a key up in a table, but not in its prototype.
const own = (table, key) => (Object.hasOwn(table, key) ? table[key] : undefined);

// Returns an alarm's label. A user's alarm that is no longer in the configuration keeps its name.
export const alarmLabel = (name, { limits }) =>
  limits.find((limit) => limit.name === name)?.label ?? own(BUILT_IN, name.replace(/\.built-in$/, "")) ?? name;

// Drops the ids of runs and commands from an event's text, and makes its times local. A calibration's id becomes
// `beforeTime` and its time.
function withoutIds(text, beforeTime) {
  return text.replace(OTHER_IDS, "").replace(TIME, (time) => moment(time))
    .replace(CALIBRATION, (id, stays, year, month, ...rest) => (stays ? id : `${beforeTime} ${moment(Date.UTC(year, month - 1, ...rest.slice(0, 4)))}`));
}

// Returns an event's [title, text].
export function wordsOf({ name, text, kind }, state) {
  const said = withoutIds(text, name === "calibration" ? "made" : "the calibration of");
  if (kind === "other") return [own(TITLES, name) ?? name.replace("command/", "Command "), said];
  // The cause stands where the alarm was raised.
  return [`Alarm “${alarmLabel(name.slice("alarm/".length), state)}” ${kind}`, said.replace(/^raised: |^cleared; it was: .*/s, "")];
}

// The newest events of the record.

import { moment } from "./format.js";
import { $, element, fill, get } from "./svg.js";

const FEW = 6;
const EVERY_MS = 10000;
const TITLES = {
  start: "Daemon started", stop: "Daemon stopped", board: "Board", calibration: "Calibration", baseline: "Baseline",
  references: "Probe references", settings: "Settings", restore: "Restored", clock: "Clock",
};
export const SIGNS = { raised: ["bad", "▲"], cleared: ["well", "▼"], other: ["plain", "◆"] };
let events = [];
let showsAll = false;
let asked = {};

export function wordsOf({ name, text, kind }) {
  if (kind === "other") return [TITLES[name] ?? name.replace("command/", "Command "), text];
  // The cause stands where the alarm was raised.
  return [`Alarm “${name.slice("alarm/".length)}” ${kind}`, text.replace(/^raised: |^cleared; it was: .*/s, "")];
}

function draw() {
  const rows = events.slice(0, showsAll ? undefined : FEW).map((event) => {
    const [[title, text], [look, sign]] = [wordsOf(event), SIGNS[event.kind]];
    return element("li", "", "",
      element("time", moment(1000 * event.time_s)),
      element("span", "", "", element("i", sign, look), element("b", title), ` ${text}`));
  });
  fill($("events"), rows.length ? rows : [element("li", "None is recorded.")]);
  $("more").hidden = events.length <= FEW;
  $("more").textContent = showsAll ? "Show fewer" : "Show more";
}

// What makes an event, as far as the state shows it.
export const happenings = ({ health, calibration }) => [health.run, health.alarms, health.baseline_time, calibration.id].join();

export async function followEvents(state) {
  if (asked.after === happenings(state) && performance.now() - asked.at < EVERY_MS) return;
  asked = { after: happenings(state), at: performance.now() };
  events = await get("events.json").catch(() => events);
  draw();
}

$("more").onclick = () => {
  showsAll = !showsAll;
  draw();
};

// The newest events of the record.

import { moment } from "./format.js";
import { $, element, fill, get } from "./svg.js";
import { wordsOf } from "./wording.js";

const FEW = 6;
const EVERY_MS = 10000;
export const SIGNS = { raised: ["bad", "▲"], cleared: ["well", "▼"], other: ["plain", "◆"] };
let events = [];
let showsAll = false;
let asked = {};

function draw(state) {
  const rows = events.slice(0, showsAll ? undefined : FEW).map((event) => {
    const [[title, text], [look, sign]] = [wordsOf(event, state), SIGNS[event.kind]];
    return element("li", "", "",
      element("time", moment(1000 * event.time_s)),
      element("span", "", "", element("i", sign, look), element("b", title), ` ${text}`));
  });
  fill($("events"), rows.length ? rows : [element("li", "None is recorded.")]);
  $("more").hidden = events.length <= FEW;
  $("more").textContent = showsAll ? "Show fewer" : "Show more";
}

// Returns a text that changes when the state shows a new event: a restart, an alarm, a baseline or a calibration.
export const happenings = ({ health, calibration }) => [health.run, health.alarms, health.baseline_time, calibration.id].join();

// Fetches and draws the events, if the state shows a new one or the list is old.
export async function followEvents(state) {
  if (asked.after === happenings(state) && performance.now() - asked.at < EVERY_MS) return;
  asked = { after: happenings(state), at: performance.now(), state };
  events = await get("events.json").catch(() => events);
  draw(state);
}

$("more").onclick = () => {
  showsAll = !showsAll;
  draw(asked.state);
};

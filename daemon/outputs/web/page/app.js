// Polls the daemon and draws its state. The trend and the events are asked for apart, so that neither holds it up.

import { drawDetail } from "./detail.js";
import { followEvents } from "./events.js";
import { drawFeeder, isFeeder } from "./feeder.js";
import { drawLeads } from "./leads.js";
import { drawLost, drawStatus } from "./status.js";
import { $, get } from "./svg.js";
import { followTrend, redrawTrend } from "./trend.js";

const POLL_MS = 1000;
const OLD_MS = 10000;
let state; // none while it is lost
let lastDrawn;
let answeredAt;

function draw(shown) {
  drawStatus(shown);
  drawLeads(shown);
  drawFeeder(shown);
  drawDetail(shown);
}

// Shows that the daemon's state is not known, and `why`, in place of the last values.
function lose(why) {
  state = undefined;
  drawLost(why, answeredAt);
  drawLeads(lastDrawn ?? { leads: [] }, "nothing is known of the present value");
}

// Fetches the state and draws it, and lets the trend and the events update themselves.
async function refresh() {
  const answer = await get("state.json?brief").catch(() => null);
  if (!answer?.health || !answer.calibration) return lose(answer ? "The daemon is starting" : "No connection");
  // A long cable's Smith chart is a tangle, and whoever has a quantity of their own has come for that.
  const hasQuantity = Object.entries(answer.figures).some(([name, { result }]) => name === result);
  if (!answeredAt) $("detail").open = !(isFeeder(answer) || hasQuantity);
  draw(answer);
  [state, lastDrawn, answeredAt] = [answer, answer, Date.now()];
  followTrend(state);
  followEvents(state);
}

// Refreshes the page, and sets the timer for the next poll, whatever happened.
async function poll() {
  try {
    await refresh();
  } catch (error) {
    reportError(error);
    lose("This page has failed: reload it");
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

function redraw() {
  if (state) draw(state);
  redrawTrend();
}

$("frequency").onchange = $("series").onchange = $("span").onchange = () => {
  if (!state) return;
  draw(state);
  followTrend(state);
};
$("detail").ontoggle = window.onresize = redraw;
// A phone that wakes up must not show what it knew when it went to sleep.
document.onvisibilitychange = () => {
  if (!document.hidden && Date.now() - answeredAt > OLD_MS) lose("Waiting for the daemon");
};
poll();

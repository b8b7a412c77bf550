// The live log: a subscription, shown newest first.

import { Refusal, open, sleep } from "./api.js";
import { byId, clip, html, input } from "./dom.js";

const ROWS = 200;
/** How many seqs before the newest a subscription begins. */
const LOOK_BACK = 30;
/** After this many events, a subscription begins anew, so that a flood cannot leave it behind. */
const MOST_EVENTS = 5000;

let subscription = new AbortController();
/**
 * The last event shown, for resuming.
 * @type {?string}
 */
let cursor = null;

/** Begins again near the newest seq, with the filter as it now stands. */
export function restartLog() {
  cursor = null;
  subscription.abort();
}

/**
 * Never returns.
 * @param {() => ?number} committed The newest seq, while the daemon answers.
 */
export async function followLog(committed) {
  for (;;) {
    subscription = new AbortController();
    const newest = committed();
    try {
      if (newest !== null && !input("paused").checked) await read(newest, subscription.signal);
    } catch (error) {
      // The header tells of a daemon that has gone.
      if (error instanceof Refusal) byId("log-state").textContent = error.message;
    }
    await sleep(500);
  }
}

/** Stops reading while the log is paused; the cursor keeps the place. */
export function pauseLog() {
  subscription.abort();
}

/**
 * @param {number} newest
 * @param {AbortSignal} signal
 */
async function read(newest, signal) {
  const query = new URLSearchParams({ filter: input("filter").value });
  query.set(cursor === null ? "from" : "after", cursor || String(Math.max(newest - LOOK_BACK, 1)));
  const { body } = await open(`subscribe?${query}`, signal);
  byId("log-state").textContent = "";
  if (cursor === null) byId("log").replaceChildren();
  if (body === null) return;

  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let [unfinished, count] = ["", 0];
  for (let chunk = await reader.read(); !chunk.done && !signal.aborted; chunk = await reader.read()) {
    const lines = (unfinished + chunk.value).split("\n");
    unfinished = lines.pop() || "";
    lines.slice(-ROWS).forEach((line) => append(JSON.parse(line)));
    count += lines.length;
    if (count > MOST_EVENTS) restartLog();
  }
}

/** @param {import("./api.js").LogEvent} event */
function append(event) {
  const log = byId("log");
  const cells = describe(event).map((text) => html("td", {}, clip(text, 400)));
  log.prepend(html("tr", event.event === "message" ? {} : { class: "quiet" }, ...cells));
  if (log.children.length > ROWS) log.children[ROWS].remove();
  cursor = event.cursor;
}

/**
 * @param {import("./api.js").LogEvent} event
 * @returns {string[]}
 */
function describe({ event, seq, sender, topic, qos, payload, payload_base64, members, from, to }) {
  const place = String(seq || "-");
  switch (event) {
    case "message": {
      const text = payload === undefined ? `(base64) ${payload_base64}` : payload;
      return [place, sender || "", topic || "", qos || "", text];
    }
    case "ring":
      return [place, "", "", "", `the ring is ${(members || []).join(", ")}`];
    case "gap":
      return [place, "", "", "", `seqs ${from} to ${to} are no longer on this node`];
    case "retracted":
      return [place, "", "", "", `seqs ${from} to ${to} were retracted`];
    default:
      return [place, "", "", "", event];
  }
}

// Takes the token, and keeps the panels current.

import { Refusal, get, setToken, sleep } from "./api.js";
import { byId, html, input, show } from "./dom.js";
import { followLog, pauseLog, restartLog } from "./log.js";
import { drawOverlay, drawRing, drawRollouts, drawSubsystems } from "./panels.js";

/** A survey asks every node, so a finished rollout is looked at only this often, in milliseconds. */
const RESURVEY_AFTER = 30000;

/**
 * Null while the daemon does not answer.
 * @type {?import("./api.js").Status}
 */
let status = null;
/**
 * By artifact.
 * @type {Map<string, {rollout?: import("./api.js").Rollout, version: number, due: number}>}
 */
const surveys = new Map();

/** Moves the token out of the address, where it would be seen and bookmarked. */
function takeToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token === null) return;
  setToken(token);
  history.replaceState(null, "", location.pathname);
}

/**
 * @param {string} kind
 * @param {string} text
 */
function showState(kind, text) {
  Object.assign(byId("state"), { className: `badge ${kind}`, textContent: text });
}

/** @param {import("./api.js").Artifact} artifact */
function surveyOf({ name, version }) {
  const survey = surveys.get(name);
  return survey && survey.version === version ? survey : { rollout: undefined, due: 0 };
}

async function refresh() {
  /** @type {[import("./api.js").Status, {subsystems: import("./api.js").Subsystem[]}]} */
  const [current, { subsystems }] = await Promise.all([get("status", 5000), get("subsystems", 5000)]);
  const { node, ring, peers, artifacts, subsystem, outbox, warnings } = (status = current);
  document.title = `${node.name} · redy`;
  byId("name").textContent = node.name;
  const queued = outbox.messages > 0 ? `, ${outbox.messages} queued` : "";
  byId("about").textContent = `${ring.role}, ${node.address || "no address"}, version ${node.version}${queued}`;
  showState(ring.quorum ? "good" : "bad", ring.quorum ? "quorum" : "no quorum");
  show("warnings", warnings.map((warning) => html("li", {}, warning)));
  show("ring", drawRing(ring));
  show("overlay", drawOverlay(node.name, peers));
  show("rollouts", drawRollouts(artifacts, (artifact) => surveyOf(artifact).rollout));
  show("subsystems", drawSubsystems(subsystems, subsystem));
}

async function followStatus() {
  for (;;) {
    try {
      await refresh();
      [byId("login").hidden, byId("panels").hidden] = [true, false];
    } catch (error) {
      const isLockedOut = error instanceof Refusal && error.code === "unauthorized";
      status = null;
      showState("bad", isLockedOut ? "needs the token" : "the daemon does not answer");
      if (isLockedOut) [byId("login").hidden, byId("panels").hidden] = [false, true];
    }
    byId("panels").classList.toggle("stale", status === null);
    await sleep(500);
  }
}

/** One survey at a time, the longest overdue first. */
async function followRollouts() {
  for (;;) {
    const artifacts = status === null || document.hidden ? [] : [...status.artifacts];
    const [next] = artifacts.sort((one, other) => surveyOf(one).due - surveyOf(other).due);
    if (next && surveyOf(next).due <= performance.now()) {
      /** @type {import("./api.js").Rollout | undefined} */
      const rollout = await get(`rollouts/${encodeURIComponent(next.name)}`, 15000).catch(() => undefined);
      const due = performance.now() + (rollout && rollout.finished ? RESURVEY_AFTER : 0);
      surveys.set(next.name, { rollout, version: next.version, due });
    }
    await sleep(500);
  }
}

/**
 * @param {string} form
 * @param {() => void} act
 */
function onSubmit(form, act) {
  byId(form).addEventListener("submit", (event) => {
    event.preventDefault();
    act();
  });
}

takeToken();
addEventListener("hashchange", takeToken);
onSubmit("login", () => setToken(input("token").value));
onSubmit("filtering", restartLog);
input("filter").addEventListener("change", restartLog);
input("paused").addEventListener("change", pauseLog);
followStatus();
followRollouts();
followLog(() => status && status.ring.committed);

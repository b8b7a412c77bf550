// The daemon's API, and the shapes that the page reads from it. openapi.json has them in full.

/**
 * @typedef {{quorum: boolean, role: string, epoch: number, committed: number, token: ?string,
 *   members: string[], voters: string[]}} Ring
 * @typedef {{name: string, address: string, age: number}} Peer
 * @typedef {{name: string, version: number, size: number, hash: string}} Artifact
 * @typedef {{name: string, principal: ?string, members: string[],
 *   rules: {name: string, state: string}[]}} Subsystem
 * @typedef {Subsystem & {detections: {name: string, value: unknown, stale: boolean}[],
 *   actions: {name: string, waiting: number, error: ?string}[]}} OwnSubsystem
 * @typedef {{node: {name: string, version: string, address: ?string}, ring: Ring, peers: Peer[],
 *   artifacts: Artifact[], subsystem: ?OwnSubsystem, outbox: {messages: number},
 *   warnings: string[]}} Status
 * @typedef {{name: string, state: string, received: ?number, size: ?number, reason: ?string}} Holder
 * @typedef {{version: number, finished: boolean, nodes: Holder[]}} Rollout
 * @typedef {{event: string, cursor: string, seq?: ?number, sender?: string, topic?: string,
 *   qos?: string, payload?: string, payload_base64?: string, members?: string[], from?: number,
 *   to?: number}} LogEvent
 */

/** The daemon answered with an error. */
export class Refusal extends Error {
  /** @param {{code: string, message: string}} problem */
  constructor({ code, message }) {
    super(message);
    this.code = code;
  }
}

/**
 * Keeps the token for this tab alone.
 * @param {string} token
 */
export function setToken(token) {
  // A header cannot carry anything else, and no token has it.
  sessionStorage.setItem("token", token.replace(/[^!-~]/g, ""));
}

/**
 * @param {string} route What follows `/v1/`.
 * @param {AbortSignal} signal
 * @returns {Promise<Response>}
 */
export async function open(route, signal) {
  const headers = { Authorization: `Bearer ${sessionStorage.getItem("token") || ""}` };
  const response = await fetch(`v1/${route}`, { headers, signal, cache: "no-store" });
  if (!response.ok) throw new Refusal((await response.json()).error);
  return response;
}

/**
 * @template T
 * @param {string} route
 * @param {number} patience In milliseconds.
 * @returns {Promise<T>}
 */
export async function get(route, patience) {
  const deadline = new AbortController();
  const timer = setTimeout(() => deadline.abort(), patience);
  try {
    return await (await open(route, deadline.signal)).json();
  } finally {
    clearTimeout(timer);
  }
}

/**
 * @param {number} milliseconds
 * @returns {Promise<void>}
 */
export function sleep(milliseconds) {
  return new Promise((wake) => setTimeout(wake, milliseconds));
}

// Draws the ring, the overlay, rollouts and subsystems.

import { clip, html, svg } from "./dom.js";

const RADIUS = 100;

/**
 * @param {number} index
 * @param {number} count
 * @param {number} radius
 * @returns {{x: number, y: number}}
 */
function around(index, count, radius) {
  const angle = (2 * Math.PI * index) / count;
  return { x: radius * Math.sin(angle), y: -radius * Math.cos(angle) };
}

/**
 * One of `count` nodes on the circle, with its name outside.
 * @param {{name: string, kind: string, hint: string}} node
 * @param {number} index
 * @param {number} count
 * @returns {Element}
 */
function site({ name, kind, hint }, index, count) {
  const size = count > 12 ? 6 : 11;
  const { x, y } = around(index, count, RADIUS);
  const label = around(index, count, RADIUS + size + 16);
  const side = Math.abs(x) < 1 ? "" : x > 0 ? "start" : "end";
  // Many names fit only as spokes.
  const turn = count > 12 ? (360 * index) / count + (x < 0 ? 90 : -90) : 0;
  const anchor = count > 12 ? (x < 0 ? "end" : "start") : side;
  const transform = `translate(${label.x} ${label.y}) rotate(${turn})`;
  return svg("g", {},
    svg("title", {}, `${name}: ${hint}`),
    svg("circle", { class: `site ${kind}`, cx: x, cy: y, r: size }),
    svg("text", { class: anchor, transform }, clip(name, count > 12 ? 8 : 11)));
}

/**
 * @param {string} label
 * @param {number} count
 * @param {Element[]} parts
 * @returns {Element}
 */
function picture(label, count, parts) {
  const viewBox = count > 12 ? "-200 -185 400 370" : "-200 -140 400 280";
  return svg("svg", { viewBox, role: "img", "aria-label": label }, ...parts);
}

/**
 * @param {string} text
 * @returns {Element}
 */
function aside(text) {
  return html("p", { class: "quiet" }, text);
}

/**
 * @param {string} kind
 * @param {string} text
 * @returns {Element}
 */
function badge(kind, text) {
  return html("span", { class: `badge ${kind}` }, text);
}

/**
 * @param {import("./api.js").Ring} ring
 * @returns {Element[]}
 */
export function drawRing({ quorum, epoch, committed, token, members, voters }) {
  if (voters.length === 0) return [aside("This node has not founded or joined a ring.")];
  const parts = voters.map((name, index) => {
    // Without a quorum, a node knows only who was in the last ring.
    const kind = !quorum ? "unknown" : members.includes(name) ? "up" : "absent";
    return site({ name, kind, hint: kind }, index, voters.length);
  });
  if (token !== null && voters.includes(token)) {
    const { x, y } = around(voters.indexOf(token), voters.length, RADIUS);
    parts.push(svg("circle", { class: "token", cx: x, cy: y, r: voters.length > 12 ? 10 : 16 }));
  }
  const summary = quorum
    ? `${members.length} of ${voters.length} voters are up${token === null ? "" : `; ${token} has the token`}.`
    : `No quorum: it takes ${Math.floor(voters.length / 2) + 1} of ${voters.length} voters.`;
  parts.unshift(
    svg("circle", { class: "link", r: RADIUS }),
    svg("text", { y: -10 }, `committed ${committed}`),
    svg("text", { y: 10, class: "quiet" }, `epoch ${epoch}`));
  return [picture(summary, voters.length, parts), aside(summary)];
}

/**
 * @param {string} own
 * @param {import("./api.js").Peer[]} view
 * @returns {Element[]}
 */
export function drawOverlay(own, view) {
  if (view.length === 0) return [aside("This node knows no other.")];
  const peers = [...view].sort((one, other) => one.name.localeCompare(other.name));
  const links = peers.map(({ age }, index) => {
    const { x, y } = around(index, peers.length, RADIUS);
    return svg("line", { class: "link", x2: x, y2: y, "stroke-dasharray": age > 1 ? `4 ${Math.min(age, 12)}` : "" });
  });
  const sites = peers.map(({ name, address, age }, index) =>
    site({ name, kind: "peer", hint: `${address}, age ${age}` }, index, peers.length));
  const centre = svg("circle", { class: "site", r: 14 }, svg("title", {}, own));
  const summary = `${own} has ${peers.length} in its view. Older entries are dashed.`;
  return [picture(summary, peers.length, [...links, ...sites, centre]), aside(summary)];
}

/**
 * @param {number} bytes
 * @returns {string}
 */
function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 4);
  return `${(bytes / 1024 ** power).toFixed(power && 1)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/**
 * @param {import("./api.js").Holder} node
 * @returns {Element}
 */
function straggler({ name, state, received, size, reason }) {
  const detail = size ? ` ${Math.floor((100 * (received || 0)) / size)}%` : reason ? `: ${reason}` : "";
  return badge(state, `${name} ${state}${detail}`);
}

/**
 * @param {import("./api.js").Artifact[]} artifacts
 * @param {(artifact: import("./api.js").Artifact) => import("./api.js").Rollout | undefined} rolloutOf
 * @returns {Element[]}
 */
export function drawRollouts(artifacts, rolloutOf) {
  if (artifacts.length === 0) return [aside("This node has no artifact.")];
  return artifacts.map((artifact) => {
    const detail = html("span", { class: "quiet" }, ` version ${artifact.version}, ${size(artifact.size)}`);
    const heading = html("h3", {}, artifact.name, detail);
    const rollout = rolloutOf(artifact);
    if (!rollout) return html("div", {}, heading, aside("Asking the other nodes…"));
    const { version, nodes } = rollout;
    const others = nodes.filter(({ state }) => state !== "current");
    const value = nodes.length - others.length;
    return html("div", {}, heading,
      html("progress", { value, max: nodes.length }),
      aside(`${value} of ${nodes.length} nodes have version ${version}.`),
      ...others.slice(0, 20).map(straggler));
  });
}

/**
 * Only a member knows a subsystem's units.
 * @param {import("./api.js").Subsystem[]} all
 * @param {?import("./api.js").OwnSubsystem} own
 * @returns {Element[]}
 */
export function drawSubsystems(all, own) {
  const others = all.filter(({ name }) => own === null || name !== own.name);
  const drawn = others.map((subsystem) => drawSubsystem(subsystem, []));
  if (own !== null) {
    const sensors = own.detections.map(({ name, value, stale }) =>
      badge(stale ? "stale" : "", `${name} = ${clip(JSON.stringify(value), 60)}${stale ? ", stale" : ""}`));
    const actuators = own.actions.map(({ name, waiting, error }) =>
      badge(error ? "bad" : "", `${name}: ${error || (waiting ? `${waiting} waiting` : "ready")}`));
    drawn.unshift(drawSubsystem(own, [...sensors, ...actuators]));
  }
  return drawn.length === 0 ? [aside("The log names no subsystem.")] : drawn;
}

/**
 * @param {import("./api.js").Subsystem} subsystem
 * @param {Element[]} units
 * @returns {Element}
 */
function drawSubsystem({ name, principal, members, rules }, units) {
  const replicas = members.filter((member) => member !== principal);
  const standIns = replicas.length === 0 ? "no replica" : `replicas: ${replicas.join(", ")}`;
  return html("div", {},
    html("h3", {}, name),
    aside(`Principal: ${principal || "none yet"}; ${standIns}.`),
    ...rules.map(({ name, state }) => badge(state, `${name}: ${state}`)),
    ...units);
}

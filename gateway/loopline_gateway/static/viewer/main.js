// Ties the viewer together: polls the gateway, and answers the user.

import * as THREE from "three";
import { Cloud } from "./cloud.js";
import { Refusal, read, request, session, streamPoses, useToken } from "./gateway.js";
import { Overlays, ROBOT_COLOURS } from "./overlays.js";
import * as panel from "./panel.js";
import { Stage } from "./stage.js";

const { element } = panel;
const MOST_POSES = 20000;

let stage;
try {
  stage = new Stage(element("scene"), () => cloud.update());
} catch (error) {
  panel.setState("empty", "This browser has no WebGL, which the viewer needs.");
  throw error;
}
const cloud = new Cloud(stage), overlays = new Overlays(stage), poses = new Map(), extent = new THREE.Box3();
let info, loops = [], robots = [], socket, followed, tape = null;

const colourOf = (robot) => ROBOT_COLOURS[Math.max(robots.indexOf(robot), 0) % ROBOT_COLOURS.length];
const robotOf = (run) => run.split("/")[0];
const metres = (value) => `${value.toFixed(2)} m`;

async function refresh() {
  const status = await read("v1/status");
  panel.showServices(status.services);
  const maps = status.maps.filter((each) => each.keyframes), current = maps.find((each) => each.map === session.map) ?? maps[0];
  if (!current) return panel.setState("empty");
  [session.map, robots] = [current.map, current.robots];
  panel.showChoice("maps", maps.map((each) => [each.map, each.map]), session.map);
  if (!socket || socket.readyState === WebSocket.CLOSED) socket = streamPoses(hearPose);
  const next = await read("v1/map", { frame: session.frame });
  if (next.version !== info?.version) await showMap(next);
  panel.showRobots([...poses.values()], colourOf, pickRobot);
  panel.setState("ready");
}

async function showMap(next) {
  const runs = next.frames[session.frame], mappers = [...new Set(runs.map(robotOf))], step = Math.ceil(next.keyframes * 10 / MOST_POSES);
  extent.makeEmpty();
  for (const robot of mappers) {
    const places = (await read("v1/trajectory", { robot, step, frame: session.frame })).poses.map((pose) => pose.position);
    overlays.trajectory(robot, places, colourOf(robot));
    for (const place of places) extent.expandByPoint(new THREE.Vector3(...place));
  }
  loops = (await read("v1/loops")).loops.filter((loop) => runs.includes(loop.run_a));
  overlays.loops(loops);
  panel.showLoops(loops, (loop) => { pickLoop(loop); stage.moveTo(new THREE.Vector3(...loop.place_b), 60); });
  panel.showChoice("frames", Object.keys(next.frames).map((frame) => [frame, frame === "map" ? "the map" : `not joined: ${frame}`]), session.frame);
  panel.showDownloads(next, mappers[0]);
  const earth = next.georeference ? `, at ${next.georeference.latitude.toFixed(4)}, ${next.georeference.longitude.toFixed(4)}` : "";
  element("summary").textContent = `${next.keyframes.toLocaleString()} keyframes in ${runs.length} run${runs.length > 1 ? "s" : ""}${earth}`;
  if (!info) stage.fit(extent);
  cloud.show((info = next));
}

function hearPose(pose) {
  poses.set(pose.robot, { ...pose, heard: performance.now() });
  const isHere = session.frame === "map" ? pose.frame === "map" : !!info?.frames[session.frame]?.includes(`${pose.robot}/${pose.run}`);
  overlays.robot(pose, colourOf(pose.robot), isHere);
  if (isHere && pose.robot === followed) stage.moveTo(new THREE.Vector3(...pose.position));
}

function pickRobot(pose) {
  followed = pose?.robot;
  panel.toggle("follow", !!pose);
  if (pose) stage.moveTo(new THREE.Vector3(...pose.position), 70);
}

function pickLoop(loop) {
  overlays.highlight([loop.place_a, loop.place_b]);
  const facts = {
    "Found by": loop.found_by,
    Overlap: `${Math.round(100 * loop.overlap)} %`,
    "Between the visits": `${Math.abs(loop.time_b - loop.time_a).toFixed(0)} s`,
    Apart: metres(Math.hypot(...loop.position)),
    Joins: loop.run_a === loop.run_b ? "one run" : `${robotOf(loop.run_a)} and ${robotOf(loop.run_b)}`,
  };
  panel.showDetail(`Loop ${loop.id}`, facts, async () => {
    if (!confirm(`Withdraw loop ${loop.id} for good? The map is solved again without it.`)) return;
    await request(`v1/loops/${loop.id}`, {}, "DELETE").then(closeDetail, (error) => panel.showDetail("Not vetoed", { Reason: error.message }));
  });
}

function measure(event) {
  const isShown = (point) => point.z <= cloud.uniforms.ceiling.value;
  const hits = cloud.shown.map((rows) => ({ rows, ...stage.nearest(rows, 4, event, 20, isShown) })).filter((hit) => "index" in hit);
  const [hit] = hits.sort((a, b) => a.miss - b.miss);
  if (!hit) return;
  tape = [...(tape.length === 1 ? tape : []), [...hit.rows.subarray(4 * hit.index, 4 * hit.index + 3)]];
  overlays.highlight(tape);
  const [dx, dy, dz] = tape[0].map((start, axis) => tape.at(-1)[axis] - start);
  const facts = { Distance: metres(Math.hypot(dx, dy, dz)), Level: metres(Math.hypot(dx, dy)), Rise: metres(dz) };
  panel.showDetail("Measure", tape.length === 2 ? facts : { From: tape[0].map((value) => value.toFixed(2)).join(", "), To: "click a second point" });
}

function closeDetail() {
  panel.showDetail(null);
  overlays.highlight([]);
}

function startOver(choice) {
  Object.assign(session, choice);
  socket?.close();
  [info, socket] = [null, null];
  for (const each of [cloud, overlays, poses]) each.clear();
  panel.setState("loading");
}

function colourBy(isIntensity) {
  panel.toggle("by-intensity", isIntensity);
  panel.toggle("by-height", !isIntensity);
  cloud.set("byIntensity", Number(isIntensity));
}

let pressed;
element("scene").onpointerdown = (event) => (pressed = event);
element("scene").onclick = (event) => {
  if (Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) > 4) return; // a drag
  if (tape) return measure(event);
  const hit = stage.nearest(loops.flatMap((loop) => loop.place_b), 3, event, 12);
  if (hit) pickLoop(loops[hit.index]);
};
element("measure").onclick = () => {
  tape = panel.toggle("measure") ? [] : null;
  element("scene").classList.toggle("measuring", !!tape);
  closeDetail();
  if (tape) panel.showDetail("Measure", { From: "click a point" });
};
element("ceiling").oninput = ({ target }) => {
  const { low, high } = cloud.uniforms;
  cloud.set("ceiling", target.value < 1 ? low.value + target.value * (high.value - low.value) : 1e9);
};
element("by-height").onclick = () => colourBy(false);
element("by-intensity").onclick = () => colourBy(true);
element("top").onclick = () => stage.fromAbove();
element("fit").onclick = () => { pickRobot(null); stage.fit(extent); };
element("follow").onclick = () => pickRobot(followed ? null : [...poses.values()][0]);
element("close").onclick = closeDetail;
element("maps").onchange = ({ target }) => startOver({ map: target.value, frame: "map" });
element("frames").onchange = ({ target }) => startOver({ frame: target.value });
element("token-form").onsubmit = (event) => {
  event.preventDefault();
  useToken(element("token").value.trim());
  panel.setState("loading");
};

const given = new URLSearchParams(location.search).get("token");
if (given) {
  useToken(given);
  history.replaceState(null, "", location.pathname);
}
for (;;) {
  try {
    if (document.body.dataset.state !== "token") await refresh();
  } catch (error) {
    if (error.status === 401) panel.setState("token", session.token ? "That token was refused. Try another." : undefined);
    else if (error.status === 404 && session.frame !== "map") startOver({ frame: "map" }); // it has been joined
    else panel.setState("disconnected", error instanceof Refusal ? `${error.message}. Trying again.` : undefined);
  }
  await new Promise((wake) => setTimeout(wake, 1000));
}

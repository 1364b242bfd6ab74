// The page's text. Everything from the server goes in as text, never as markup.

import { address, session } from "../gateway.js";
import { POLLING } from "../thresholds.js";

export const element = (id) => document.getElementById(id);
export const metres = (value) => `${value.toFixed(2)} m`;

const NOTICES = {
  loading: ["Loading the map", ""],
  empty: ["No map yet", "Loopline is running, and waits for the first keyframe from a robot."],
  token: ["This map needs a token", "Paste the content of read.token, or of write.token to veto loops too."],
  disconnected: ["Disconnected", "The gateway is not answering. Trying again."],
  ready: ["", ""],
};
const SERVICE_DOTS = { ready: "good", finished: "dim", stopped: "dim", silent: "bad" };

export function setState(state, text) {
  document.body.dataset.state = state;
  element("notice-title").textContent = NOTICES[state][0];
  element("notice-text").textContent = text ?? NOTICES[state][1];
}

export const make = (tag, properties) => Object.assign(document.createElement(tag), properties);

/** Reuses the rows, so that a click is not lost to an update. */
export function fillList(id, rows) {
  const list = element(id);
  while (list.children.length > rows.length) list.lastChild.remove();
  rows.forEach(({ name, note, dot, onPick }, at) => {
    const item = list.children[at] ?? list.appendChild(make("li"));
    if (!item.children.length) item.append(make("span"), make("small"));
    [item.firstChild.textContent, item.lastChild.textContent] = [name, note];
    item.style.setProperty("--dot", dot);
    item.onclick = onPick;
    item.toggleAttribute("data-pick", !!onPick);
  });
}

export function showServices(services) {
  const noteOf = (each) => (each.state === "ready" && each.lag ? `${each.lag} behind` : each.state);
  fillList("services", services.map((each) => ({ name: each.service, note: noteOf(each), dot: `var(--${SERVICE_DOTS[each.state]})` })));
}

export function showRobots(poses, colourOf, onPick) {
  const noteOf = (pose) => {
    if (pose.status !== "localized") return pose.status;
    const isQuiet = pose.age + (performance.now() - pose.heard) / 1000 > POLLING.quietSeconds;
    return isQuiet ? "not reporting" : `${pose.tracking}, ${Math.hypot(...pose.velocity).toFixed(1)} m/s`;
  };
  fillList("robots", poses.map((pose) => ({ name: pose.robot, note: noteOf(pose), dot: colourOf(pose.robot), onPick: () => onPick(pose) })));
}

export function showSummary(info, { dense, fault, wantsDense }) {
  const runs = info.frames[session.frame].length, { georeference } = info;
  const earth = georeference ? `, at ${georeference.latitude.toFixed(4)}, ${georeference.longitude.toFixed(4)}` : "";
  const points = dense ? `${dense.points.toLocaleString()} points, ` : "";
  element("summary").textContent = `${points}${info.keyframes.toLocaleString()} keyframes in ${runs} run${runs > 1 ? "s" : ""}${earth}`;
  Object.assign(element("fault"), { hidden: !fault, textContent: fault });
  showChoice("sources", info.dense_version ? [["dense", "dense map"], ["keyframes", "keyframes"]] : [], wantsDense ? "dense" : "keyframes");
}

export function showRuns(runs, chosen) {
  const notesOf = (run) => [run.verdict ?? run.state, run.frame !== "map" && "not joined", run.localization_only && "localization only"];
  const options = runs.map((run) => [run.run, `${run.run} (${notesOf(run).filter(Boolean).join(", ")})`]);
  showChoice("runs", runs.length > 1 ? [["", "all in the map"], ...options] : [], chosen ?? "");
}

export function showChoice(id, options, chosen) {
  const select = element(id);
  select.parentElement.hidden = options.length < 2;
  if ([...select.options].map(({ value, text }) => [value, text]).join() !== options.join())
    select.replaceChildren(...options.map(([value, text]) => new Option(text, value)));
  select.value = chosen;
}

export function showDownloads(info, robot, run) {
  const { frame } = session;
  const files = { PCD: "map.pcd", PLY: "map.ply", LAZ: "map.laz", "Nav2 PGM": "occupancy.pgm", "Nav2 YAML": "occupancy.yaml" };
  const links = Object.entries(files).map(([text, name]) => [text, name, address(`v1/export/${name}`, { frame }, true)]);
  for (const format of ["tum", "kitti", "csv", ...(info.georeference ? ["geojson"] : [])])
    links.push([format.toUpperCase(), `trajectory.${format}`, address("v1/trajectory", { frame, robot, run, format }, true)]);
  const shown = [...element("downloads").children].map((link) => link.href);
  if (shown.join() === links.map((link) => link[2]).join()) return;
  element("downloads").replaceChildren(...links.map(([textContent, download, href]) => make("a", { textContent, download, href })));
}

export function showDetail(title, facts, { onVeto, text } = {}) {
  element("detail").hidden = !title;
  element("detail-title").textContent = title ?? "";
  Object.assign(element("detail-text"), { hidden: !text, textContent: text });
  const pairs = Object.entries(facts ?? {}).flatMap(([name, value]) => [make("dt", { textContent: name }), make("dd", { textContent: value })]);
  element("detail-facts").replaceChildren(...pairs);
  Object.assign(element("veto"), { hidden: !onVeto, onclick: onVeto });
}

export function toggle(id, isOn = element(id).ariaPressed !== "true") {
  element(id).ariaPressed = isOn;
  return isOn;
}

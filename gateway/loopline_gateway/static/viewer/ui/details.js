// Lists the loops, doubtful stretches and changed places, and tells of the one that is picked.

import * as THREE from "three";
import { read, request, session } from "../gateway.js";
import { posesWithin, robotOf } from "../layers/runs.js";
import { MARKS } from "../scene/colours.js";
import { dots, line } from "../scene/overlays.js";
import { pick } from "../scene/picking.js";
import { CAMERA, PICKING } from "../thresholds.js";
import { element, fillList, metres, showDetail } from "./panel.js";
import { clockOf } from "./timeline.js";
import { highlight } from "./tools.js";

const percent = (share) => `${Math.round(100 * share)} %`;

export class Details {
  loops = [];
  change = null; // the changed place that is picked
  #version = null;

  constructor(overlays, timeline, { onChange, onVeto }) {
    Object.assign(this, { overlays, timeline, onChange, onVeto });
  }

  async showLoops(info, run) {
    const version = [info.map, session.frame, info.version, run].join(), runs = run ? [run] : info.frames[session.frame];
    if (version === this.#version) return;
    this.loops = (await read("v1/loops")).loops.filter((loop) => runs.includes(loop.run_a) || runs.includes(loop.run_b));
    this.#version = version;
    this.drawLoops();
    element("loop-count").textContent = this.loops.length;
    const onPick = (loop) => { this.#pickLoop(loop); this.#goTo(loop.place_b); };
    fillList("loops", this.loops.map((loop) => ({ name: loop.id, note: `${percent(loop.overlap)} overlap`, dot: MARKS.loop, onPick: () => onPick(loop) })));
  }

  drawLoops() {
    const loops = element("show-paths").checked ? this.loops : [];
    const links = line(loops.flatMap((loop) => [loop.place_a, loop.place_b]), MARKS.loop, THREE.LineSegments);
    this.overlays.replace("loops", [links, dots(loops.map((loop) => loop.place_b), MARKS.loop, 6)]);
  }

  showDoubts({ stretches, changes }) {
    const rows = [
      ...stretches.map((each) => ({ name: each.code, note: `${(each.end - each.start).toFixed(0)} s`, dot: MARKS.doubtful, onPick: () => this.#pickStretch(each) })),
      ...changes.map((each) => ({ name: "changed", note: percent(each.share), dot: MARKS.changed, onPick: () => this.#pickChange(each) })),
    ];
    element("doubt-count").textContent = rows.length;
    fillList("doubts", rows);
  }

  click(event) {
    const hit = pick(this.overlays.stage, [this.loops.flatMap((loop) => loop.place_b)], 3, event, PICKING.markerPixels);
    if (hit) this.#pickLoop(this.loops[hit.index]);
  }

  close() {
    this.change = null;
    showDetail(null);
    highlight(this.overlays, []);
    this.onChange();
  }

  clear() {
    [this.loops, this.#version] = [[], null];
    this.close();
  }

  #goTo(place) {
    this.overlays.stage.moveTo(new THREE.Vector3(...place), CAMERA.closeUp);
    element("panel").classList.remove("open"); // on a phone it covers the map
  }

  #pickLoop(loop) {
    this.close();
    highlight(this.overlays, [loop.place_a, loop.place_b]);
    const facts = {
      "Found by": loop.found_by,
      Overlap: percent(loop.overlap),
      "Between the visits": `${Math.abs(loop.time_b - loop.time_a).toFixed(0)} s`,
      Apart: metres(Math.hypot(...loop.position)),
      Joins: loop.run_a === loop.run_b ? "one run" : `${robotOf(loop.run_a)} and ${robotOf(loop.run_b)}`,
    };
    showDetail(`Loop ${loop.id}`, facts, { onVeto: () => this.#veto(loop) });
  }

  async #veto(loop) {
    if (!confirm(`Withdraw loop ${loop.id} for good? The map is solved again without it.`)) return;
    try {
      await request(`v1/loops/${loop.id}`, {}, "DELETE");
    } catch (error) {
      return showDetail("Not vetoed", { Reason: error.message });
    }
    this.close();
    this.onVeto();
  }

  #pickStretch({ track, code, start, end, message }) {
    const [first] = posesWithin(track, { start, end });
    this.close();
    this.timeline.seek(this.timeline.indexOf(track.run, first.stamp));
    this.#goTo(first.position);
    showDetail(`Doubtful: ${code}`, { From: clockOf(start), To: clockOf(end) }, { text: message });
  }

  #pickChange(change) {
    this.close();
    this.change = change;
    this.onChange();
    this.#goTo(change.position);
    showDetail("Changed place", { "Seen by": robotOf(change.run), At: clockOf(change.time), "Not in the map": percent(change.share) });
  }
}

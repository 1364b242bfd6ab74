// Holds the layers and the tools, and keeps them up to date with the gateway.

import * as THREE from "three";
import { read, session } from "./gateway.js";
import { Cloud } from "./layers/cloud.js";
import { Occupancy } from "./layers/occupancy.js";
import { Robots } from "./layers/robots.js";
import { Runs, robotOf } from "./layers/runs.js";
import { Scans } from "./layers/scans.js";
import { Clipping } from "./scene/clipping.js";
import { MARKS } from "./scene/colours.js";
import { Overlays } from "./scene/overlays.js";
import { PointStyle } from "./scene/points.js";
import { Details } from "./ui/details.js";
import { showKey, showRamp, showScale } from "./ui/legend.js";
import * as panel from "./ui/panel.js";
import { Timeline } from "./ui/timeline.js";
import { ClippingBox, Section, Tape } from "./ui/tools.js";

const { element } = panel;

export class Viewer {
  info = null; // the newest answer of /v1/map
  run = null; // the chosen one, or null for all
  #next = null; // a map or frame to go to
  #storeys = null;

  constructor(stage) {
    const clipping = new Clipping(), overlays = new Overlays(stage), style = new PointStyle(stage, clipping);
    Object.assign(this, { stage, overlays, style });
    this.cloud = new Cloud(stage, clipping, style);
    this.occupancy = new Occupancy(stage, clipping);
    this.runs = new Runs(overlays);
    this.robots = new Robots(overlays, this.runs);
    this.scans = new Scans(overlays, style);
    this.timeline = new Timeline(() => this.#showMoment());
    // A veto moves the keyframes, and not the dense map.
    const onVeto = () => (this.cloud.wantsDense = false);
    this.details = new Details(overlays, this.timeline, { onChange: () => this.showScans(), onVeto });
    this.tape = new Tape(overlays);
    this.section = new Section(overlays, clipping);
    this.box = new ClippingBox(overlays, clipping);
    const stream = () => { this.cloud.update(); this.occupancy.update(); };
    clipping.addEventListener("change", stream);
    stage.addEventListener("move", () => { stream(); showScale(stage); });
    style.addEventListener("change", () => showRamp(style));
  }

  /** Takes effect at the next refresh, so that no answer about the old map lands in the new one. */
  goTo(mapAndFrame) {
    this.#next = mapAndFrame;
  }

  chooseRun(name) {
    const frame = this.runs.all.find(({ run }) => run === name)?.frame ?? "map";
    this.run = name || null;
    if (frame !== session.frame) this.goTo({ frame });
  }

  async refresh() {
    if (this.#next) this.#startOver();
    const status = await read("v1/status");
    panel.showServices(status.services);
    const maps = status.maps.filter((each) => each.keyframes), current = maps.find((each) => each.map === session.map) ?? maps[0];
    if (this.info && current?.map !== this.info.map) this.#startOver({ frame: "map" }); // it was deleted
    if (!current) return panel.setState("empty");
    [session.map, this.runs.robots] = [current.map, current.robots];
    panel.showChoice("maps", maps.map((each) => [each.map, each.map]), session.map);
    await this.#showPoints(await read("v1/map", { frame: session.frame }));
    await this.#showRuns();
    await this.#showOccupancy();
    this.#showKey();
  }

  fit() {
    this.follow(null);
    const places = this.runs.tracks.flatMap((track) => track.poses.map((pose) => new THREE.Vector3(...pose.position)));
    this.stage.fit(this.run && places.length ? new THREE.Box3().setFromPoints(places) : this.cloud.bounds);
  }

  follow(pose) {
    panel.toggle("follow", !!pose);
    this.robots.follow(pose);
    if (pose) this.#showMoment();
  }

  showScans() {
    const { moment } = this.timeline, { change } = this.details, route = "v1/scan.bin";
    if (change) return this.scans.show([{ route: `v1/changes/${change.id}.bin` }]);
    if (!this.info || !element("show-scan").checked) return this.scans.show([]);
    const { version } = this.info, live = this.runs.tracks.filter((track) => this.runs.isLive(track));
    const queries = moment ? [{ run: moment.run, time: moment.pose.stamp }] : live.map(({ run }) => ({ run }));
    this.scans.show(queries.map((query) => ({ route, query, version })));
  }

  /** The points come first, since the rest waits until a large saved map has loaded. */
  async #showPoints(info) {
    const isFirst = !this.info;
    await this.cloud.show(info);
    this.info = info;
    if (isFirst) this.stage.fit(this.cloud.bounds);
    panel.showSummary(info, this.cloud);
    panel.setState("ready");
  }

  async #showRuns() {
    const { info, runs } = this, run = this.run;
    await runs.follow(info, run);
    if (this.run && !runs.all.some((each) => each.run === this.run)) this.chooseRun(null); // it was deleted
    panel.showRuns(runs.all, this.run);
    panel.showDownloads(info, robotOf(run ?? info.frames[session.frame][0]), run);
    this.robots.listen(info);
    panel.showRobots([...this.robots.poses.values()], (robot) => runs.colourOf(robot), (pose) => this.follow(pose));
    this.timeline.show(runs);
    this.showScans();
    this.details.showDoubts(runs);
    await this.details.showLoops(info, run);
  }

  async #showOccupancy() {
    const { occupancy, info } = this, select = element("storeys");
    if (!element("show-occupancy").checked) {
      if (occupancy.info) occupancy.clear();
      this.#storeys = null;
      return panel.showChoice("storeys", []);
    }
    this.#storeys ??= (await read("v1/export/storeys.json", { frame: session.frame })).storeys;
    const storey = this.#storeys[select.value] ?? this.#storeys.find((each) => each.default);
    panel.showChoice("storeys", this.#storeys.map((each) => [each.storey, `floor at ${panel.metres(each.floor_height)}`]), storey.storey);
    if (storey !== occupancy.storey) occupancy.clear();
    occupancy.storey = storey;
    occupancy.show(info);
  }

  #showMoment() {
    const { moment } = this.timeline;
    this.robots.isPastShown = !!moment;
    if (moment) this.overlays.arrow("moment", moment.pose, this.runs.forwardOf(moment.run), MARKS.cursor);
    else this.overlays.replace("moment");
    if (moment && this.robots.followed) this.stage.moveTo(new THREE.Vector3(...moment.pose.position));
    this.showScans();
  }

  #showKey() {
    const hasPaths = element("show-paths").checked, hasGrid = !!this.occupancy.info;
    const isShown = {
      loop: hasPaths && this.details.loops.length,
      doubtful: hasPaths && this.runs.stretches.length,
      changed: this.runs.changes.length,
      scan: this.scans.isShown,
      occupied: hasGrid,
      free: hasGrid,
    };
    showKey(Object.entries(MARKS).filter(([name]) => isShown[name]));
  }

  #startOver(next = this.#next) {
    Object.assign(session, next);
    this.info = this.#next = this.#storeys = null;
    this.tape.isOn = this.section.isOn = false;
    this.box.open(null);
    this.follow(null);
    for (const each of [this.cloud, this.occupancy, this.runs, this.robots, this.details, this.overlays]) each.clear();
    this.timeline.show(this.runs);
    panel.setState("loading");
  }
}

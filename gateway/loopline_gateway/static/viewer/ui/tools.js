// The tools that take clicks on the map, or cut it: the measuring tape, the cross-section and the clipping box.

import * as THREE from "three";
import { MARKS } from "../scene/colours.js";
import { dots, line } from "../scene/overlays.js";
import { cornersOf } from "../scene/stage.js";
import { CAMERA, PICKING } from "../thresholds.js";
import { element, metres, showDetail, toggle } from "./panel.js";

const AXES = ["x", "y", "z"];
const EDGES = [0, 1, 2, 3, 4, 5, 6, 7, 0, 2, 1, 3, 4, 6, 5, 7, 0, 4, 1, 5, 2, 6, 3, 7]; // pairs of a box's corners

export function highlight(overlays, places) {
  overlays.replace("highlight", places.length ? [line(places, MARKS.picked), dots(places, MARKS.picked, 10)] : []);
}

export class Tape {
  ends = null; // null while it is put away

  constructor(overlays) {
    this.overlays = overlays;
  }

  set isOn(isOn) {
    this.ends = toggle("measure", isOn) ? [] : null;
    highlight(this.overlays, []);
    showDetail(isOn ? "Measure" : null, { From: "click a point" });
  }

  take(place) {
    this.ends = [...(this.ends.length === 1 ? this.ends : []), place];
    highlight(this.overlays, this.ends);
    if (this.ends.length === 1) return showDetail("Measure", { From: [...place].map((value) => value.toFixed(2)).join(", "), To: "click a second point" });
    const span = place.clone().sub(this.ends[0]);
    showDetail("Measure", { Distance: metres(span.length()), Level: metres(Math.hypot(span.x, span.y)), Rise: metres(span.z) });
  }
}

export class Section {
  ends = null; // null while there is none

  constructor(overlays, clipping) {
    Object.assign(this, { overlays, clipping });
    element("thickness").oninput = () => this.#cut();
  }

  get wantsClick() {
    return this.ends?.length < 2;
  }

  set isOn(isOn) {
    this.ends = toggle("section", isOn) ? [] : null;
    element("section-card").hidden = !isOn;
    highlight(this.overlays, []);
    this.#cut();
  }

  take(place) {
    const [from] = this.ends, across = from && new THREE.Vector3(place.y - from.y, from.x - place.x, 0);
    if (across?.length() < PICKING.leastSection) return;
    this.ends.push(place);
    highlight(this.overlays, from ? [] : this.ends);
    this.#cut();
    if (!from) return;
    const { stage } = this.overlays;
    stage.lookFlat(from.clone().lerp(place, 0.5), across, across.length() / CAMERA.fitShare / stage.free.width);
  }

  #cut() {
    const thickness = 10 ** element("thickness").valueAsNumber, isCut = this.ends?.length === 2;
    element("section-text").textContent = isCut ? `${metres(thickness)} thick` : `Click its ${this.ends?.length ? "other" : "first"} end on the map.`;
    this.clipping.setSlab(...(isCut ? [...this.ends, thickness] : [null]));
    this.overlays.stage.renderer.clippingPlanes = isCut ? this.clipping.slabFaces : []; // for trajectories and loops
  }
}

export class ClippingBox {
  #range = null; // what the sliders span

  constructor(overlays, clipping) {
    Object.assign(this, { overlays, clipping });
    element("box-card").oninput = () => this.#cut();
  }

  /** The sliders span the part of `bounds` that is in view, so that they are as fine as the zoom. Null puts it away. */
  open(bounds, heights) {
    element("box-card").hidden = !toggle("box", !!bounds);
    this.#range = bounds?.clone();
    if (bounds) {
      const { stage } = this.overlays, reach = stage.metresPerPixel() * Math.max(innerWidth, innerHeight) / 2;
      const inView = new THREE.Box3().setFromPoints([stage.controls.target]).expandByVector(new THREE.Vector3(reach, reach, Infinity));
      if (inView.intersectsBox(bounds)) this.#range.intersect(inView);
      [this.#range.min.z, this.#range.max.z] = heights;
      for (const slider of element("box-card").querySelectorAll("input")) slider.value = slider.defaultValue;
    }
    this.#cut();
  }

  #cut() {
    const range = this.#range, box = range?.clone(), outline = range?.clone();
    for (const axis of range ? AXES : []) {
      const shares = ["min", "max"].map((side) => element(`${axis}-${side}`).valueAsNumber).sort((a, b) => a - b);
      const [low, high] = shares.map((share) => THREE.MathUtils.lerp(range.min[axis], range.max[axis], share));
      [outline.min[axis], outline.max[axis]] = [low, high];
      // A slider at its end cuts nothing.
      [box.min[axis], box.max[axis]] = [shares[0] > 0 ? low : -Infinity, shares[1] < 1 ? high : Infinity];
      element(`${axis}-span`).textContent = `${low.toFixed(1)} to ${high.toFixed(1)} m`;
    }
    this.clipping.setBox(box);
    this.overlays.replace("box", range ? [line(EDGES.map((corner) => cornersOf(outline)[corner]), MARKS.picked, THREE.LineSegments)] : []);
  }
}

// The map's points: the dense map where there is one that can be read, and else the keyframes' tiles.

import { read } from "../gateway.js";
import { pick } from "../scene/picking.js";
import { boxOf } from "../scene/stage.js";
import { PICKING } from "../thresholds.js";
import { KeyframeTiles } from "./keyframe-tiles.js";
import { Octree } from "./octree.js";

export class Cloud {
  wantsDense = true;
  dense = null; // the answer of /v1/map/dense, while that is on show
  fault = null; // why the dense map, or a part of it, cannot be read
  #version = null;

  constructor(stage, clipping, style) {
    Object.assign(this, { stage, clipping });
    this.tiles = new KeyframeTiles(stage, clipping, style);
    this.octree = new Octree(stage, clipping, style, (fault) => (this.fault = fault));
  }

  /** Takes each answer of /v1/map. */
  async show(info) {
    const version = this.wantsDense ? info.dense_version : null;
    if (version !== this.#version) {
      const { dense = null, fault = null } = version ? await readDense() : {};
      this.clear();
      [this.#version, this.dense, this.fault] = [version, dense, fault];
      if (dense) this.octree.show(dense);
    }
    if (!this.dense) this.tiles.show(info);
    this.bounds = boxOf(this.dense ? this.dense.nodes[0].bounds : info.bounds);
  }

  clear() {
    this.tiles.clear();
    this.octree.clear();
    this.#version = this.dense = this.fault = null;
  }

  update() {
    this.tiles.update();
    this.octree.update();
  }

  set budget(points) {
    this.tiles.budget = this.octree.budget = points;
    this.update();
  }

  /** The place of the point under a click, if there is one. */
  pick(click) {
    const rows = [...this.tiles.shown, ...this.octree.shown].map((object) => object.rows);
    return pick(this.stage, rows, 4, click, PICKING.pointPixels, (place) => this.clipping.keeps(place))?.place;
  }
}

async function readDense() {
  try {
    return { dense: await read("v1/map/dense") };
  } catch (error) {
    if (error.status === 500) return { fault: error.message };
    throw error;
  }
}

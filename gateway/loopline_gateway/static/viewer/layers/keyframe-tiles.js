// The map's points as its keyframes give them. They follow a map that is still growing.

import { readRows, request, session } from "../gateway.js";
import { LOOK, STREAMING } from "../thresholds.js";
import { Pyramid } from "./pyramid.js";

export class KeyframeTiles extends Pyramid {
  splitPixels = STREAMING.splitPixels;

  constructor(stage, clipping, style) {
    super(stage, clipping);
    Object.assign(this, { style, scene: stage.points });
  }

  get heights() {
    return [this.info.bounds.min[2], this.info.bounds.max[2]];
  }

  fetch({ z, x, y }) {
    return request(`v1/map/tiles/${z}/${x}/${y}.bin`, { frame: session.frame });
  }

  async build(response, tile) {
    const spacing = Math.max(tile.size / this.info.grid.pixels, LOOK.leastTileSpacing);
    return this.style.pointsOf(await readRows(response), spacing);
  }

  filled(tile) {
    if (tile.z === 0) this.style.fitTo(tile.object.rows);
  }

  redraw() {
    this.stage.redrawPoints();
  }
}

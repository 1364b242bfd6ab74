// Streams the tile pyramid: finer tiles replace coarser ones as the camera comes near.

import * as THREE from "three";
import { pause } from "../gateway.js";
import { discard } from "../scene/stage.js";
import { STREAMING } from "../thresholds.js";

const countOf = (tiles) => tiles.reduce((sum, tile) => sum + (tile.object.rows?.length ?? 0) / 4, 0);

/** A subclass gives `scene`, `splitPixels`, `heights`, `fetch(tile)`, `build(response, tile)` and `redraw()`. */
export class Pyramid {
  budget = Infinity;
  #tiles = new Map();
  #loading = 0;
  #updates = 0;

  constructor(stage, clipping) {
    Object.assign(this, { stage, clipping });
  }

  show(info) {
    this.info = info;
    this.update();
  }

  clear() {
    for (const tile of this.#tiles.values()) this.#drop(tile);
    this.info = null;
    this.redraw();
  }

  get shown() {
    return [...this.#tiles.values()].map((tile) => tile.object).filter((object) => object?.visible);
  }

  update() {
    if (!this.info) return;
    this.#updates++;
    const { leaves, wanted } = this.#choose();
    // A new root, as the map grows, shows nothing until it has come; until then the old tiles stay.
    if (leaves.every((tile) => tile.object)) {
      for (const tile of this.#tiles.values()) {
        if (!tile.object || tile.object.visible === leaves.includes(tile)) continue;
        tile.object.visible = !tile.object.visible;
        this.redraw();
      }
    }
    for (const tile of wanted.sort((a, b) => !!a.object - !!b.object)) this.#load(tile);
    const unused = [...this.#tiles.values()].filter((tile) => tile.used < this.#updates && !tile.object?.visible);
    for (const tile of unused.sort((a, b) => a.used - b.used)) if (this.#tiles.size > STREAMING.mostTilesKept) this.#drop(tile);
  }

  /** Splits the coarsest tile in view, again and again, until the picture is fine enough or the budget is spent. */
  #choose() {
    const coarseness = (tile) => tile.size / this.info.grid.pixels * this.stage.pixelsPerMetre(tile.box);
    const wanted = [], leaves = [], open = [this.#tile(0, 0, 0)];
    while (open.length) {
      const tile = open.sort((a, b) => coarseness(a) - coarseness(b)).pop(), others = [...leaves, ...open];
      const splits = tile.object && tile.z < this.info.max_zoom && coarseness(tile) > this.splitPixels && others.length < STREAMING.mostTilesShown;
      const children = splits ? this.#children(tile).filter(({ box }) => this.stage.sees(box) && this.clipping.meets(box)) : [];
      if (splits && children.every((child) => child.object) && countOf([...others, ...children]) <= this.budget) {
        open.push(...children);
      } else {
        leaves.push(tile);
        wanted.push(tile, ...children);
      }
    }
    return { leaves, wanted };
  }

  #children({ z, x, y }) {
    return [0, 1, 2, 3].map((corner) => this.#tile(z + 1, 2 * x + (corner & 1), 2 * y + (corner >> 1)));
  }

  #tile(z, x, y) {
    const { grid } = this.info, size = grid.size / 2 ** z, west = grid.west + x * size, north = grid.north - y * size;
    const key = [west, north, size].join(), [low, high] = this.heights;
    if (!this.#tiles.has(key)) this.#tiles.set(key, { key, size });
    const box = new THREE.Box3(new THREE.Vector3(west, north - size, low), new THREE.Vector3(west + size, north, high));
    return Object.assign(this.#tiles.get(key), { z, x, y, box, used: this.#updates });
  }

  #load(tile) {
    const { version } = this.info;
    if (tile.version === version || tile.isBusy || this.#loading >= STREAMING.requests) return;
    tile.isBusy = true;
    this.#loading++;
    this.stage.during(async () => {
      try {
        const response = await this.fetch(tile), etag = response.headers.get("ETag");
        if (etag !== tile.etag) this.#fill(tile, await this.build(response, tile));
        Object.assign(tile, { etag, version });
      } catch {
        await pause(STREAMING.retryMilliseconds); // the status poll tells the user why
      }
      tile.isBusy = false;
      this.#loading--;
      this.update();
    });
  }

  #fill(tile, object) {
    if (this.#tiles.get(tile.key) !== tile) return discard(object);
    object.visible = !!tile.object?.visible;
    if (object.visible) this.redraw();
    discard(tile.object);
    this.scene.add((tile.object = object));
    this.filled?.(tile);
  }

  #drop(tile) {
    discard(tile.object);
    this.#tiles.delete(tile.key);
  }
}

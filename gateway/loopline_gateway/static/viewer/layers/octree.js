// Streams the dense map's octree. A node's points add to its ancestors', and those that show largest come first.

import { pause, read, readRows, request } from "../gateway.js";
import { boxOf, discard } from "../scene/stage.js";
import { LOOK, STREAMING } from "../thresholds.js";

const ROOT = "0-0-0-0";

const countOf = (nodes) => nodes.reduce((sum, node) => sum + node.points, 0);

function parentKey(key) {
  const [level, ...cube] = key.split("-").map(Number);
  return [level - 1, ...cube.map((index) => Math.floor(index / 2))].join("-");
}

/** Estimates the metres between points that lie on surfaces, from the area that they cover in their box. */
function spacingOf(rows, { min, max }) {
  const cells = LOOK.coverageCells, side = Math.max(max.x - min.x, max.y - min.y, max.z - min.z) / cells, covered = new Set();
  const cellOf = (value, least) => Math.floor((value - least) / side);
  for (let at = 0; at < rows.length; at += 4)
    covered.add((cellOf(rows[at], min.x) * cells + cellOf(rows[at + 1], min.y)) * cells + cellOf(rows[at + 2], min.z));
  return side * Math.sqrt(covered.size / (rows.length / 4));
}

export class Octree {
  budget = STREAMING.pointBudget;
  #nodes = new Map();
  #loaded = new Set(); // those used longest ago come first
  #loading = 0;
  #drawn = { points: 0, time: 0 };

  /** `onDamage` is told why a node cannot be read. */
  constructor(stage, clipping, style, onDamage) {
    Object.assign(this, { stage, clipping, style, onDamage });
  }

  /** Takes the answer of /v1/map/dense. */
  show(dense) {
    this.clear();
    this.#add(dense);
    this.update();
  }

  clear() {
    for (const node of this.#loaded) this.#drop(node);
    this.#nodes = new Map();
    this.#drawn = { points: 0, time: 0 };
    this.stage.redrawPoints();
  }

  get shown() {
    return [...this.#loaded].map((node) => node.object).filter((object) => object.visible);
  }

  update() {
    if (!this.#nodes.size) return;
    const wanted = this.#choose(), ready = wanted.filter((node) => node.object);
    this.#display(ready);
    for (const node of wanted) if (!node.object || node.hasMore) this.#load(node);
    let kept = countOf([...this.#loaded]);
    for (const node of this.#loaded) {
      if (kept <= STREAMING.keptBudgets * this.budget || node.object.visible) break;
      kept -= node.points;
      this.#drop(node);
    }
    const points = countOf(ready), time = performance.now(), last = this.#drawn;
    const isDue = !this.#loading || points >= STREAMING.redrawGrowth * last.points || time > last.time + STREAMING.redrawMilliseconds;
    if (isDue && points !== last.points) {
      this.#drawn = { points, time };
      this.stage.redrawPoints();
    }
  }

  #add({ nodes, spacing }) {
    for (const { key, points, bounds, has_more: hasMore } of nodes) {
      if (this.#nodes.has(key)) continue;
      const parent = this.#nodes.get(parentKey(key));
      const node = { key, points, hasMore, parent, children: [], box: boxOf(bounds), spacing: parent ? parent.spacing / 2 : spacing };
      parent?.children.push(node);
      this.#nodes.set(key, node);
    }
  }

  /** Returns the nodes to draw, each after its parent, until the picture is fine enough or the budget is spent. */
  #choose() {
    const chosen = [], open = [{ node: this.#nodes.get(ROOT), gap: Infinity }];
    for (let points = 0; open.length; ) {
      const { node } = open.sort((a, b) => a.gap - b.gap).pop();
      points += node.points;
      if (points > this.budget && chosen.length) break;
      chosen.push(node);
      for (const child of node.children) {
        const gap = node.spacing * this.stage.pixelsPerMetre(child.box); // in pixels, without this child
        if (gap > STREAMING.splitPixels && this.stage.sees(child.box) && this.clipping.meets(child.box)) open.push({ node: child, gap });
      }
    }
    return chosen;
  }

  /** A node's points are as small as the finest under it, or they would cover those. */
  #display(nodes) {
    for (const { object } of this.#loaded) object.visible = false;
    for (const node of nodes) {
      node.object.visible = true;
      node.object.geometry.setDrawRange(0, this.budget); // the root alone may exceed it
      node.object.material.uniforms.spacing.value = node.spacing;
      for (let above = node.parent; above; above = above.parent) {
        const spacing = above.object?.material.uniforms.spacing;
        if (spacing) spacing.value = Math.min(spacing.value, node.spacing);
      }
      this.#loaded.delete(node);
      this.#loaded.add(node);
    }
  }

  #load(node) {
    if (node.isBusy || node.isDamaged || this.#loading >= STREAMING.requests) return;
    const nodes = this.#nodes, isCurrent = () => nodes === this.#nodes;
    node.isBusy = true;
    this.#loading++;
    this.stage.during(async () => {
      try {
        if (node.object) {
          const branch = await read("v1/map/dense", { node: node.key });
          if (isCurrent()) this.#add(branch);
          node.hasMore = false;
        } else {
          const rows = await readRows(await request(`v1/map/dense/${node.key}.bin`));
          if (isCurrent()) this.#fill(node, rows);
        }
      } catch (error) {
        node.isDamaged = error.status === 500;
        if (!node.isDamaged) await pause(STREAMING.retryMilliseconds); // the status poll tells the user why
        else if (isCurrent()) this.onDamage(error.message);
      }
      node.isBusy = false;
      this.#loading--;
      this.update();
    });
  }

  #fill(node, rows) {
    // A leaf holds all the points that are left, which may lie much closer than its level says.
    if (rows.length && !node.children.length && !node.hasMore) node.spacing = Math.min(node.spacing, spacingOf(rows, node.box));
    this.stage.points.add((node.object = this.style.pointsOf(rows, node.spacing)));
    this.#loaded.add(node);
    if (node.key === ROOT) this.style.fitTo(rows);
  }

  #drop(node) {
    discard(node.object);
    node.object = null;
    this.#loaded.delete(node);
  }
}

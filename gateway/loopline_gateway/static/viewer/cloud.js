// The map's points, streamed from the tile pyramid: finer tiles replace coarser ones as the camera comes near.

import * as THREE from "three";
import { request, session } from "./gateway.js";

const MOST_SHOWN = 48, MOST_KEPT = 120, AT_ONCE = 3;
const SPLIT_AT = 1.3; // pixels between a tile's points

const vertexShader = `
  attribute float intensity;
  uniform float byIntensity, low, high, ceiling, focalLength, spacing;
  varying vec3 colour;
  vec3 ramp(float t) {
    vec3 c = mix(vec3(.17, .27, .5), vec3(.18, .5, .66), smoothstep(0., .15, t));
    c = mix(c, vec3(.25, .74, .6), smoothstep(.12, .35, t));
    c = mix(c, vec3(.72, .86, .36), smoothstep(.3, .6, t));
    return mix(c, vec3(1., .66, .3), smoothstep(.55, 1., t));
  }
  void main() {
    float shine = sqrt(intensity);
    colour = mix(ramp((position.z - low) / (high - low)) * (.75 + .6 * shine), vec3(.08 + 1.15 * shine), byIntensity);
    vec4 seen = modelViewMatrix * vec4(position, 1.);
    gl_Position = position.z > ceiling ? vec4(2., 2., 2., 1.) : projectionMatrix * seen;
    gl_PointSize = clamp(spacing * focalLength / -seen.z, 1.2, 3.);
  }`;
const fragmentShader = "varying vec3 colour; void main() { gl_FragColor = vec4(colour, 1.); }";

export class Cloud {
  constructor(stage) {
    this.stage = stage;
    this.tiles = new Map();
    this.loading = 0;
    this.uniforms = { byIntensity: { value: 0 }, low: { value: -2 }, high: { value: 10 }, ceiling: { value: 1e9 }, focalLength: { value: 1 } };
  }

  set(name, value) {
    this.uniforms[name].value = value;
    this.stage.redraw();
  }

  show(info) {
    this.info = info;
    this.update();
  }

  clear() {
    for (const key of [...this.tiles.keys()]) this.drop(key);
    this.info = null;
  }

  /** The points on show, as arrays of x, y, z and intensity. */
  get shown() {
    return [...this.tiles.values()].filter((tile) => tile.points?.visible).map((tile) => tile.rows);
  }

  update() {
    if (!this.info) return;
    const { camera } = this.stage;
    camera.updateMatrixWorld();
    const view = new THREE.Frustum().setFromProjectionMatrix(camera.projectionMatrix.clone().multiply(camera.matrixWorldInverse));
    this.uniforms.focalLength.value = this.stage.focalLength * this.stage.renderer.getPixelRatio();
    const wanted = [], leaves = [], open = [this.tile(0, 0, 0)];
    while (open.length) {
      const tile = open.sort((a, b) => this.coarseness(a) - this.coarseness(b)).pop();
      const splits = tile.points && tile.z < this.info.max_zoom && this.coarseness(tile) > SPLIT_AT && leaves.length + open.length < MOST_SHOWN;
      const children = splits ? this.children(tile).filter((child) => view.intersectsBox(child.box)) : [];
      const isReplaced = splits && children.every((child) => child.points);
      wanted.push(...(isReplaced ? [] : [tile, ...children]));
      if (isReplaced) open.push(...children);
      else leaves.push(tile);
    }
    // A new root, as the map grows, shows nothing until it has come; until then the old tiles stay.
    if (leaves.every((tile) => tile.points))
      for (const tile of this.tiles.values()) if (tile.points) tile.points.visible = leaves.includes(tile);
    for (const tile of wanted.sort((a, b) => !!a.points - !!b.points)) this.load(tile);
    for (const [key, tile] of this.tiles)
      if (this.tiles.size > MOST_KEPT && !tile.points?.visible && !wanted.includes(tile) && tile.used < this.tiles.get(wanted[0].key).used - 1000) this.drop(key);
    document.body.dataset.points = this.shown.reduce((sum, rows) => sum + rows.length / 4, 0);
    document.body.dataset.loading = this.loading;
    this.stage.redraw();
  }

  coarseness(tile) {
    return tile.size / this.info.grid.pixels * this.stage.focalLength / (tile.box.distanceToPoint(this.stage.camera.position) + 1);
  }

  children({ z, x, y }) {
    return [0, 1, 2, 3].map((corner) => this.tile(z + 1, 2 * x + (corner & 1), 2 * y + (corner >> 1)));
  }

  tile(z, x, y) {
    const { grid, bounds } = this.info, size = grid.size / 2 ** z, west = grid.west + x * size, north = grid.north - y * size;
    const key = [west, north, size].join();
    if (!this.tiles.has(key)) this.tiles.set(key, { key, size });
    const box = new THREE.Box3(new THREE.Vector3(west, north - size, bounds.min[2]), new THREE.Vector3(west + size, north, bounds.max[2]));
    return Object.assign(this.tiles.get(key), { z, x, y, box, used: performance.now() });
  }

  async load(tile) {
    if (tile.version === this.info.version || tile.busy || this.loading >= AT_ONCE) return;
    const { version } = this.info;
    tile.busy = true;
    this.loading++;
    try {
      const response = await request(`v1/map/tiles/${tile.z}/${tile.x}/${tile.y}.bin`, { frame: session.frame });
      const etag = response.headers.get("ETag");
      if (etag !== tile.etag && this.tiles.get(tile.key) === tile) this.fill(tile, new Float32Array(await response.arrayBuffer()));
      Object.assign(tile, { etag, version });
    } catch {
      await new Promise((wake) => setTimeout(wake, 2000)); // the status poll tells the user why
    }
    tile.busy = false;
    this.loading--;
    this.update();
  }

  fill(tile, rows) {
    const buffer = new THREE.InterleavedBuffer(rows, 4), geometry = new THREE.BufferGeometry();
    geometry.setAttribute("position", new THREE.InterleavedBufferAttribute(buffer, 3, 0));
    geometry.setAttribute("intensity", new THREE.InterleavedBufferAttribute(buffer, 1, 3));
    if (!tile.points) {
      const uniforms = { ...this.uniforms, spacing: { value: Math.max(tile.size / this.info.grid.pixels, 0.08) } };
      tile.points = new THREE.Points(geometry, new THREE.ShaderMaterial({ uniforms, vertexShader, fragmentShader }));
      Object.assign(tile.points, { frustumCulled: false, visible: false });
      this.stage.scene.add(tile.points);
    }
    tile.points.geometry.dispose();
    tile.points.geometry = geometry;
    tile.rows = rows;
    if (tile.z === 0 && rows.length) this.fitColours(rows);
  }

  fitColours(rows) {
    const heights = rows.filter((_, at) => at % 4 === 2).sort();
    this.uniforms.low.value = heights[Math.floor(heights.length * 0.03)];
    this.uniforms.high.value = heights[Math.floor(heights.length * 0.99)] + 0.01;
  }

  drop(key) {
    const { points } = this.tiles.get(key);
    points?.removeFromParent();
    points?.geometry.dispose();
    points?.material.dispose();
    this.tiles.delete(key);
  }
}

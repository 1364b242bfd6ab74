// One storey's occupancy grid, drawn over the points at the height of its floor.

import * as THREE from "three";
import { request, session } from "../gateway.js";
import { clippingShader } from "../scene/clipping.js";
import { MARKS } from "../scene/colours.js";
import { ORDER } from "../scene/overlays.js";
import { STREAMING } from "../thresholds.js";
import { Pyramid } from "./pyramid.js";

const vertexShader = `
  varying vec2 at;
  varying vec3 place;
  void main() {
    at = vec2(uv.x, 1. - uv.y);
    place = position;
    gl_Position = projectionMatrix * modelViewMatrix * vec4(position, 1.);
  }`;
const fragmentShader = `
  uniform sampler2D image;
  uniform vec3 occupied, free;
  varying vec2 at;
  varying vec3 place;
  ${clippingShader}
  void main() {
    vec4 cell = texture2D(image, at); // black is occupied, white is free, and clear is unknown
    if (cell.a < .5 || !isKept(place)) discard;
    gl_FragColor = cell.r < .5 ? vec4(occupied, 1.) : vec4(free, .4);
  }`;

const uniformOf = (colour) => ({ value: new THREE.Color(colour).convertLinearToSRGB() });

export class Occupancy extends Pyramid {
  splitPixels = STREAMING.occupancySplitPixels;
  scene = this.stage.overlays;
  storey = null; // an entry of storeys.json

  get heights() {
    return [this.storey.floor_height, this.storey.floor_height];
  }

  fetch({ z, x, y }) {
    return request(`v1/map/tiles/${z}/${x}/${y}.png`, { frame: session.frame, layer: "occupancy", storey: this.storey.storey });
  }

  async build(response, tile) {
    const image = new THREE.Texture(await createImageBitmap(await response.blob()));
    Object.assign(image, { magFilter: THREE.NearestFilter, minFilter: THREE.NearestFilter, generateMipmaps: false, flipY: false, needsUpdate: true });
    const uniforms = { ...this.clipping.uniforms, image: { value: image }, occupied: uniformOf(MARKS.occupied), free: uniformOf(MARKS.free) };
    const square = new THREE.PlaneGeometry(tile.size, tile.size).translate(...tile.box.getCenter(new THREE.Vector3()));
    const material = new THREE.ShaderMaterial({ uniforms, vertexShader, fragmentShader, depthTest: false, transparent: true });
    return Object.assign(new THREE.Mesh(square, material), { renderOrder: ORDER.occupancy });
  }

  redraw() {
    this.stage.redraw();
  }
}

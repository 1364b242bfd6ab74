// The renderer, the camera and its controls. It draws only when something has changed.

import * as THREE from "three";
import { OrbitControls } from "../../vendor/three/OrbitControls.js";
import { CAMERA } from "../thresholds.js";
import { EyeDome } from "./eye-dome.js";

const OBLIQUE = new THREE.Vector3(0.25, -0.85, 0.8), ABOVE = new THREE.Vector3(0, -1e-4, 1);

export const cornersOf = ({ min, max }) =>
  [0, 1, 2, 3, 4, 5, 6, 7].map((at) => new THREE.Vector3((at & 1 ? max : min).x, (at & 2 ? max : min).y, (at & 4 ? max : min).z));
export const boxOf = ({ min, max }) => new THREE.Box3(new THREE.Vector3(...min), new THREE.Vector3(...max));

export class Stage extends EventTarget {
  points = new THREE.Scene(); // lit, and kept as a picture, so that a robot's move does not draw them all again
  overlays = new THREE.Scene();
  camera = new THREE.PerspectiveCamera(CAMERA.fieldOfView, 1, 1, CAMERA.farthest);
  #frustum = new THREE.Frustum();
  #tasks = 0;

  /** `covered` gives the pixels that the page's controls take on the left and at the bottom. */
  constructor(canvas, covered) {
    super();
    this.covered = covered;
    this.renderer = new THREE.WebGLRenderer({ canvas, depth: false });
    this.eyeDome = new EyeDome(this);
    this.overlays.add(this.eyeDome.screen);
    this.camera.up.set(0, 0, 1);
    this.camera.position.copy(OBLIQUE);
    this.controls = new OrbitControls(this.camera, canvas);
    Object.assign(this.controls, { screenSpacePanning: false, zoomToCursor: true, maxPolarAngle: Math.PI / 2 });
    this.controls.addEventListener("change", () => this.#moved());
    canvas.addEventListener("webglcontextrestored", () => this.redrawPoints());
    addEventListener("resize", () => this.#resize());
    this.#resize();
  }

  /** Pixels that one metre covers at a distance of one metre. */
  get focalLength() {
    return innerHeight / 2 / Math.tan(THREE.MathUtils.degToRad(this.camera.fov / 2));
  }

  get isFlat() {
    return this.camera.fov === CAMERA.flatFieldOfView;
  }

  /** At a place, or at the one that the camera turns about. */
  metresPerPixel(place = this.controls.target) {
    return place.distanceTo(this.camera.position) / this.focalLength;
  }

  /** At the nearest point of a box. */
  pixelsPerMetre(box) {
    return this.focalLength / (box.distanceToPoint(this.camera.position) + this.camera.near);
  }

  sees(box) {
    return this.#frustum.intersectsBox(box);
  }

  redrawPoints() {
    this.arePointsStale = true;
    this.redraw();
  }

  redraw() {
    this.frame ??= this.during(async () => {
      await new Promise(requestAnimationFrame);
      this.frame = null;
      if (this.arePointsStale) document.body.dataset.points = this.eyeDome.drawPoints();
      this.arePointsStale = false;
      this.renderer.render(this.overlays, this.camera);
    });
  }

  /** Marks the page as busy while the picture is still to change. */
  async during(task) {
    document.body.dataset.loading = ++this.#tasks;
    try {
      return await task();
    } finally {
      document.body.dataset.loading = --this.#tasks;
    }
  }

  /** Shows all of a box, at a slant and in perspective. */
  fit(box) {
    this.#setFlat(false);
    const centre = box.getCenter(new THREE.Vector3());
    const toCamera = new THREE.Matrix4().lookAt(OBLIQUE, new THREE.Vector3(), this.camera.up).transpose();
    const distances = cornersOf(box).map((corner) => {
      const { x, y, z } = corner.sub(centre).applyMatrix4(toCamera);
      return z + 2 * this.focalLength / CAMERA.fitShare * Math.max(Math.abs(x) / this.free.width, Math.abs(y) / this.free.height);
    });
    this.#look(centre, OBLIQUE, Math.max(...distances, CAMERA.leastFit));
  }

  /** Looks at a place from a direction, without perspective. */
  lookFlat(target, direction, metresPerPixel = this.metresPerPixel()) {
    this.#setFlat(true);
    this.#look(target, direction, metresPerPixel * this.focalLength);
  }

  fromAbove() {
    this.lookFlat(this.controls.target, ABOVE);
  }

  /** Keeps the direction, and the distance too unless told how many metres the window's height is to show. */
  moveTo(target, metres) {
    const distance = metres ? metres / innerHeight * this.focalLength : this.controls.getDistance();
    this.#look(target, this.camera.position.clone().sub(this.controls.target), distance);
  }

  #setFlat(isFlat) {
    this.camera.fov = isFlat ? CAMERA.flatFieldOfView : CAMERA.fieldOfView;
    this.controls.screenSpacePanning = isFlat;
  }

  #look(target, direction, distance) {
    this.camera.position.copy(direction).setLength(distance).add(target);
    this.controls.target.copy(target);
    if (!this.controls.update()) this.#moved();
  }

  #resize() {
    this.renderer.setPixelRatio(Math.min(devicePixelRatio, CAMERA.mostPixelRatio));
    this.renderer.setSize(innerWidth, innerHeight, false);
    const [left, bottom] = this.covered();
    this.free = { width: innerWidth - left, height: innerHeight - bottom };
    this.camera.setViewOffset(innerWidth, innerHeight, -left / 2, bottom / 2, innerWidth, innerHeight);
    this.#moved();
  }

  #moved() {
    const { camera } = this, distance = this.controls.getDistance();
    camera.near = distance * (this.isFlat ? CAMERA.flatNearShare : CAMERA.nearShare);
    camera.far = distance + CAMERA.farthest;
    camera.updateProjectionMatrix();
    camera.updateMatrixWorld();
    this.viewProjection = camera.projectionMatrix.clone().multiply(camera.matrixWorldInverse);
    this.#frustum.setFromProjectionMatrix(this.viewProjection);
    this.redrawPoints();
    this.dispatchEvent(new Event("move"));
  }
}

/** Takes an object off the stage, and frees what the GPU holds of it. */
export function discard(object) {
  object?.removeFromParent();
  object?.geometry.dispose();
  object?.material.uniforms?.image?.value.dispose();
  object?.material.dispose();
}

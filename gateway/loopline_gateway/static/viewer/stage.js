// The renderer, the camera and its controls. It draws only when something has changed.

import * as THREE from "three";
import { OrbitControls } from "../vendor/three/OrbitControls.js";

export class Stage {
  constructor(canvas, onMove) {
    this.renderer = new THREE.WebGLRenderer({ canvas, antialias: true });
    this.renderer.setClearColor(0x0b1220);
    this.scene = new THREE.Scene();
    this.camera = new THREE.PerspectiveCamera(45, 1, 0.2, 1e5);
    this.camera.up.set(0, 0, 1);
    this.controls = new OrbitControls(this.camera, canvas);
    Object.assign(this.controls, { screenSpacePanning: false, zoomToCursor: true, maxPolarAngle: Math.PI * 0.499 });
    this.controls.addEventListener("change", () => { this.redraw(); onMove(); });
    addEventListener("resize", () => this.resize());
    this.resize();
  }

  resize() {
    this.renderer.setPixelRatio(Math.min(devicePixelRatio, 2));
    this.renderer.setSize(innerWidth, innerHeight, false);
    this.camera.aspect = innerWidth / innerHeight;
    this.camera.updateProjectionMatrix();
    this.redraw();
  }

  redraw() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      this.renderer.render(this.scene, this.camera);
    });
  }

  /** Pixels that one metre covers at a distance of one metre. */
  get focalLength() {
    return innerHeight / 2 / Math.tan(THREE.MathUtils.degToRad(this.camera.fov / 2));
  }

  look(target, direction, distance = this.controls.getDistance()) {
    this.camera.position.copy(direction).setLength(distance).add(target);
    this.controls.target.copy(target);
    this.controls.update();
  }

  fit(box) {
    const size = Math.max(box.getSize(new THREE.Vector3()).length(), 30);
    this.look(box.getCenter(new THREE.Vector3()), new THREE.Vector3(0.25, -0.85, 0.8), 1.25 * size + 20);
  }

  fromAbove() {
    this.look(this.controls.target, new THREE.Vector3(0, -1e-4, 1));
  }

  moveTo(target, distance) {
    this.look(target, this.camera.position.clone().sub(this.controls.target), distance);
  }

  /** The index of the position that shows nearest to a click, if one is within `reach` pixels. */
  nearest(positions, stride, event, reach, accept = () => true) {
    const matrix = this.camera.projectionMatrix.clone().multiply(this.camera.matrixWorldInverse);
    const point = new THREE.Vector3();
    let best = null;
    for (let at = 0; at < positions.length; at += stride) {
      if (!accept(point.fromArray(positions, at))) continue;
      point.applyMatrix4(matrix);
      const miss = Math.hypot((point.x + 1) * innerWidth / 2 - event.clientX, (1 - point.y) * innerHeight / 2 - event.clientY);
      if (point.z < 1 && miss < (best?.miss ?? reach)) best = { miss, index: at / stride };
    }
    return best;
  }
}

// What is drawn over the points: lines, dots and arrows, each under a name by which it is replaced.

import * as THREE from "three";
import { LOOK } from "../thresholds.js";
import { discard } from "./stage.js";

/** What is later hides what is earlier. */
export const ORDER = { occupancy: 1, scan: 2, stretch: 3, line: 4, arrow: 5 };

const flat = (color) => ({ color, depthTest: false, transparent: true });
const through = (places) => new THREE.BufferGeometry().setFromPoints(places.map((place) => new THREE.Vector3(...place)));
const ordered = (object, renderOrder) => Object.assign(object, { renderOrder });

export const line = (places, colour, Kind = THREE.Line) => ordered(new Kind(through(places), new THREE.LineBasicMaterial(flat(colour))), ORDER.line);
export const dots = (places, colour, size, order = ORDER.line) =>
  ordered(new THREE.Points(through(places), new THREE.PointsMaterial({ ...flat(colour), size, sizeAttenuation: false })), order);

export class Overlays {
  #layers = new Map();

  constructor(stage) {
    this.stage = stage;
  }

  replace(name, objects = []) {
    if (!objects.length && !this.#layers.has(name)) return;
    const old = this.#layers.get(name) ?? [];
    for (const object of old) object.removeFromParent();
    if (objects.length) this.#layers.set(name, objects);
    else this.#layers.delete(name);
    for (const object of objects) this.stage.overlays.add(object);
    this.stage.redraw();
    // Only after the next frame, or three.js would drop their shaders and compile them again for the new objects.
    this.stage.frame.then(() => old.forEach(discard));
  }

  clear() {
    for (const name of this.#layers.keys()) this.replace(name);
  }

  /** Shows a pose as an arrow along `forward`, which is in the LiDAR's frame, or as a ball while that is unknown. */
  arrow(name, { position, orientation }, forward, colour) {
    const kind = `${!!forward} ${colour}`;
    if (this.#layers.get(name)?.[0].kind !== kind) {
      const shape = forward ? new THREE.ConeGeometry(0.3, 1, 16).rotateX(Math.PI / 2).scale(1, 0.25, 1) : new THREE.SphereGeometry(0.25);
      const mesh = ordered(new THREE.Mesh(shape, new THREE.MeshBasicMaterial(flat(colour))), ORDER.arrow);
      mesh.onBeforeRender = () => {
        mesh.scale.setScalar(LOOK.arrowPixels * this.stage.metresPerPixel(mesh.position));
        mesh.updateMatrixWorld();
      };
      this.replace(name, [Object.assign(mesh, { kind, frustumCulled: false })]);
    }
    const [marker] = this.#layers.get(name);
    marker.position.fromArray(position);
    marker.up.set(0, 0, 1); // it is flattened, since a round cone is a disc from behind
    if (forward) marker.lookAt(new THREE.Vector3(...forward).applyQuaternion(new THREE.Quaternion(...orientation)).add(marker.position));
    this.stage.redraw();
  }
}

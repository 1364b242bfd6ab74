// What is cut away: all that lies outside a box, and outside an upright slab if there is a cross-section.

import * as THREE from "three";

const UNBOUNDED = 1e9; // metres; not every GPU compares with infinity

export const clippingShader = `
  uniform vec3 boxMin, boxMax;
  uniform vec2 slabCentre, slabAxis, slabHalves;
  bool isKept(vec3 place) {
    vec2 offset = place.xy - slabCentre, inSlab = vec2(dot(offset, slabAxis), offset.y * slabAxis.x - offset.x * slabAxis.y);
    return clamp(place, boxMin, boxMax) == place && all(lessThanEqual(abs(inSlab), slabHalves));
  }`;

export class Clipping extends EventTarget {
  box = new THREE.Box3();
  centre = new THREE.Vector2();
  axis = new THREE.Vector2(1, 0);
  halves = new THREE.Vector2(); // of the slab's length and thickness
  uniforms = {
    boxMin: { value: this.box.min },
    boxMax: { value: this.box.max },
    slabCentre: { value: this.centre },
    slabAxis: { value: this.axis },
    slabHalves: { value: this.halves },
  };

  constructor() {
    super();
    this.setBox(null);
    this.setSlab(null);
  }

  /** A side of the box may be at infinity. */
  setBox(box) {
    this.box.min.setScalar(-UNBOUNDED);
    this.box.max.setScalar(UNBOUNDED);
    if (box) this.box.intersect(box);
    this.dispatchEvent(new Event("change"));
  }

  setSlab(from, to, thickness) {
    this.halves.setScalar(UNBOUNDED);
    if (from) {
      this.centre.addVectors(from, to).divideScalar(2);
      this.axis.subVectors(to, from);
      this.halves.set(this.axis.length() / 2, thickness / 2);
      this.axis.normalize();
    }
    this.dispatchEvent(new Event("change"));
  }

  get slabFaces() {
    const centre = new THREE.Vector3(...this.centre, 0);
    return [1, -1].map((side) => {
      const inwards = new THREE.Vector3(-side * this.axis.y, side * this.axis.x, 0);
      return new THREE.Plane(inwards, this.halves.y - inwards.dot(centre));
    });
  }

  keeps(place) {
    return this.box.containsPoint(place) && this.#slabMeets(place, 0, 0);
  }

  /** Whether any of a box may be kept, so that the point budget goes to what is on show. */
  meets(box) {
    const { x, y } = box.getSize(new THREE.Vector3());
    return this.box.intersectsBox(box) && this.#slabMeets(box.getCenter(new THREE.Vector3()), x / 2, y / 2);
  }

  #slabMeets(place, halfX, halfY) {
    const x = place.x - this.centre.x, y = place.y - this.centre.y, { x: cos, y: sin } = this.axis;
    return Math.abs(x * cos + y * sin) <= this.halves.x + halfX * Math.abs(cos) + halfY * Math.abs(sin)
      && Math.abs(y * cos - x * sin) <= this.halves.y + halfX * Math.abs(sin) + halfY * Math.abs(cos);
  }
}

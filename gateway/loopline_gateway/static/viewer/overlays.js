// What is drawn over the points: trajectories, loops, robots and the measuring tape.

import * as THREE from "three";

export const ROBOT_COLOURS = ["#ffffff", "#5cc8ff", "#fbbf24", "#c084fc", "#4ade80", "#f472b6"];
const LOOP_COLOUR = "#fb7185", PICKED_COLOUR = "#fde047";

function strokes(Kind, places, colour, size) {
  const geometry = new THREE.BufferGeometry().setFromPoints(places.map((place) => new THREE.Vector3(...place)));
  const look = { color: colour, depthTest: false, transparent: true };
  const material = Kind === THREE.Points ? new THREE.PointsMaterial({ ...look, size, sizeAttenuation: false }) : new THREE.LineBasicMaterial(look);
  return new Kind(geometry, material);
}

export class Overlays {
  constructor(stage) {
    this.stage = stage;
    this.layers = new Map();
  }

  replace(name, objects) {
    for (const old of this.layers.get(name) ?? []) {
      old.removeFromParent();
      old.geometry.dispose();
      old.material.dispose();
    }
    this.layers.set(name, objects);
    for (const object of objects) this.stage.scene.add(object);
    this.stage.redraw();
  }

  clear() {
    for (const name of this.layers.keys()) this.replace(name, []);
  }

  trajectory(robot, places, colour) {
    this.replace(`path ${robot}`, [strokes(THREE.Line, places, colour), strokes(THREE.Points, places, colour, 2)]);
  }

  loops(loops) {
    const ends = loops.flatMap((loop) => [loop.place_a, loop.place_b]);
    this.replace("loops", [strokes(THREE.LineSegments, ends, LOOP_COLOUR), strokes(THREE.Points, loops.map((loop) => loop.place_b), LOOP_COLOUR, 6)]);
  }

  /** A picked loop or a measurement. */
  highlight(places) {
    this.replace("highlight", [strokes(THREE.Line, places, PICKED_COLOUR), strokes(THREE.Points, places, PICKED_COLOUR, 10)]);
  }

  robot(pose, colour, isShown) {
    const name = `robot ${pose.robot}`;
    if (!this.layers.get(name)?.length) {
      const arrow = new THREE.ConeGeometry(0.5, 1.6, 16).rotateZ(-Math.PI / 2);
      this.replace(name, [new THREE.Mesh(arrow, new THREE.MeshBasicMaterial({ color: colour, depthTest: false, transparent: true }))]);
    }
    const [marker] = this.layers.get(name);
    marker.visible = isShown;
    marker.position.fromArray(pose.position);
    marker.quaternion.fromArray(pose.orientation);
    marker.onBeforeRender = () => {
      marker.scale.setScalar(Math.max(marker.position.distanceTo(this.stage.camera.position) / 70, 0.3));
      marker.updateMatrixWorld();
    };
    this.stage.redraw();
  }
}

// The robots' live poses, as arrows, and the camera that follows one.

import * as THREE from "three";
import { session, streamPoses } from "../gateway.js";
import { CAMERA } from "../thresholds.js";

export class Robots {
  poses = new Map();
  followed = null;
  isPastShown = false; // the camera then follows the timeline, and not the live pose
  #socket = null;

  constructor(overlays, runs) {
    Object.assign(this, { overlays, runs });
  }

  /** Takes each answer of /v1/map. A robot that stands may have come to face a known way, or into this frame. */
  listen(info) {
    this.info = info;
    if (!this.#socket || this.#socket.readyState === WebSocket.CLOSED) this.#socket = streamPoses((pose) => this.#hear(pose));
    for (const pose of this.poses.values()) this.#draw(pose);
  }

  clear() {
    this.#socket?.close();
    this.#socket = this.followed = null;
    this.poses.clear();
  }

  follow(pose) {
    this.followed = pose?.robot;
    if (pose) this.overlays.stage.moveTo(new THREE.Vector3(...pose.position), CAMERA.closeUp);
  }

  #isHere(pose) {
    return session.frame === "map" ? pose.status === "localized" : !!this.info.frames[session.frame]?.includes(`${pose.robot}/${pose.run}`);
  }

  #hear(pose) {
    this.poses.set(pose.robot, Object.assign(pose, { heard: performance.now() }));
    this.#draw(pose);
    if (this.#isHere(pose) && pose.robot === this.followed && !this.isPastShown) this.overlays.stage.moveTo(new THREE.Vector3(...pose.position));
  }

  #draw(pose) {
    const name = `robot ${pose.robot}`, forward = this.runs.forwardOf(`${pose.robot}/${pose.run}`), look = `${this.#isHere(pose)} ${forward}`;
    if (pose.look === look) return;
    pose.look = look;
    if (this.#isHere(pose)) this.overlays.arrow(name, pose, forward, this.runs.colourOf(pose.robot));
    else this.overlays.replace(name);
  }
}

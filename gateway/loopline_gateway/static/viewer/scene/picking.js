// Finds what lies under a click.

import * as THREE from "three";
import { PICKING } from "../thresholds.js";

/** Searches arrays that hold x, y and z every `stride` numbers. Returns the hit's place, and its index in its array. */
export function pick(stage, arrays, stride, click, reach, accept = () => true) {
  const place = new THREE.Vector3(), seen = new THREE.Vector3(), halfWidth = innerWidth / 2, halfHeight = innerHeight / 2;
  const { clientX, clientY } = click;
  let best = null;
  for (const values of arrays) {
    for (let at = 0; at < values.length; at += stride) {
      seen.copy(place.fromArray(values, at)).applyMatrix4(stage.viewProjection);
      const right = (seen.x + 1) * halfWidth - clientX, down = (1 - seen.y) * halfHeight - clientY;
      // All points very near the click count as hits, and of those the one in front is what the user sees.
      const miss = Math.max(Math.sqrt(right * right + down * down), PICKING.surfacePixels);
      if (miss > reach || Math.abs(seen.z) > 1 || !accept(place)) continue;
      if (!best || miss < best.miss || (miss === best.miss && seen.z < best.depth))
        best = { miss, depth: seen.z, index: at / stride, place: place.clone() };
    }
  }
  return best;
}

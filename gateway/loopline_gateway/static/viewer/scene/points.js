// Turns rows of x, y, z and intensity into something to draw. All clouds share one set of colours and one point size.

import * as THREE from "three";
import { LOOK } from "../thresholds.js";
import { clippingShader } from "./clipping.js";
import { RAMPS } from "./colours.js";

const float = (value) => value.toFixed(4);
const toVec3 = (channels) => `vec3(${channels.map((value) => float(value / 255))})`;

function rampShader(name) {
  const [[, ...first], ...stops] = RAMPS[name];
  const blends = stops.map(([end, ...colour], at) => {
    const [start] = RAMPS[name][at];
    return `c = mix(c, ${toVec3(colour)}, clamp((share - ${float(start)}) / ${float(end - start)}, 0., 1.));`;
  });
  return `vec3 ${name}Ramp(float share) { vec3 c = ${toVec3(first)}; ${blends.join(" ")} return c; }`;
}

const vertexShader = `
  attribute float intensity;
  uniform vec2 heights, intensities, pixels;
  uniform vec4 tint;
  uniform float byIntensity, focalLength, spacing, size;
  varying vec3 colour;
  ${clippingShader} ${rampShader("height")} ${rampShader("intensity")}
  float share(float value, vec2 range) { return clamp((value - range.x) / (range.y - range.x), 0., 1.); }
  void main() {
    float shine = share(intensity, intensities);
    colour = mix(heightRamp(share(position.z, heights)) * (.55 + .9 * shine), intensityRamp(shine), byIntensity);
    colour = mix(colour, tint.rgb, tint.a);
    vec4 seen = modelViewMatrix * vec4(position, 1.);
    gl_Position = isKept(position) ? projectionMatrix * seen : vec4(2., 2., 2., 1.);
    gl_PointSize = size * clamp(${float(LOOK.pointOverlap)} * spacing * focalLength / -seen.z, pixels.x, pixels.y);
  }`;
const fragmentShader = "varying vec3 colour; void main() { gl_FragColor = vec4(colour, 1.); }";

export class PointStyle extends EventTarget {
  mode = "height";
  size = 1;
  ranges = { height: new THREE.Vector2(-2, 10), intensity: new THREE.Vector2(0, 1) };

  constructor(stage, clipping) {
    super();
    const style = this;
    this.uniforms = {
      ...clipping.uniforms,
      heights: { value: this.ranges.height },
      intensities: { value: this.ranges.intensity },
      pixels: { value: new THREE.Vector2(LOOK.leastPointPixels, LOOK.mostPointPixels) },
      byIntensity: { get value() { return Number(style.mode === "intensity"); } },
      focalLength: { get value() { return stage.focalLength; } },
      size: { get value() { return style.size * stage.renderer.getPixelRatio(); } },
    };
    for (const source of [this, clipping]) source.addEventListener("change", () => stage.redrawPoints());
  }

  change(values) {
    Object.assign(this, values);
    this.dispatchEvent(new Event("change"));
  }

  /** Spreads the colours over what these rows hold. */
  fitTo(rows) {
    const count = Math.min(rows.length / 4, LOOK.colourSamples);
    if (!count) return;
    for (const [range, column, shares] of [[this.ranges.height, 2, LOOK.heightPercentiles], [this.ranges.intensity, 3, LOOK.intensityPercentiles]]) {
      const values = Float32Array.from({ length: count }, (_, at) => rows[4 * Math.floor(at * rows.length / 4 / count) + column]).sort();
      const [low, high] = shares.map((share) => values[Math.floor(share * count)]);
      if (high > low) range.set(low, high);
      else range.set(low - 0.5, low + 0.5); // a flat floor, or a sensor without intensity
    }
    this.change();
  }

  /** Points of about `spacing` metres. With a colour, they are an overlay in that colour. */
  pointsOf(rows, spacing, colour) {
    const buffer = new THREE.InterleavedBuffer(rows, 4), geometry = new THREE.BufferGeometry();
    geometry.setAttribute("position", new THREE.InterleavedBufferAttribute(buffer, 3, 0));
    geometry.setAttribute("intensity", new THREE.InterleavedBufferAttribute(buffer, 1, 3));
    geometry.boundingSphere = new THREE.Sphere(); // or three.js would walk every point to find one
    const tint = new THREE.Vector4(...new THREE.Color(colour).convertLinearToSRGB(), colour ? 1 : 0);
    const uniforms = { ...this.uniforms, spacing: { value: spacing }, tint: { value: tint } };
    const material = new THREE.ShaderMaterial({ uniforms, vertexShader, fragmentShader, depthTest: !colour, transparent: !!colour });
    return Object.assign(new THREE.Points(geometry, material), { frustumCulled: false, rows });
  }
}

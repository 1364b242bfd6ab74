// Eye-dome lighting (Boucheny, 2009): darkens each pixel whose neighbours are nearer, which shows shape without normals.

import * as THREE from "three";
import { LOOK } from "../thresholds.js";

const vertexShader = "varying vec2 at; void main() { at = uv; gl_Position = vec4(position.xy, 0., 1.); }";
const fragmentShader = `
  uniform sampler2D colours, depths;
  uniform vec2 reach;
  uniform float strength, darkest, focalLength;
  varying vec2 at;
  // With the far plane very far, 1 - depth is in proportion to 1 / distance.
  float nearness(vec2 place) { return 1. - texture2D(depths, place).r; }
  void main() {
    float own = nearness(at);
    if (own == 0.) { gl_FragColor = vec4(.043, .071, .125, 1.); return; }
    vec2 across = vec2(reach.x, 0.), up = vec2(0., reach.y);
    vec4 around = vec4(nearness(at + across), nearness(at - across), nearness(at + up), nearness(at - up));
    // In pixels' widths, so that the shading is the same at every zoom and field of view.
    float rise = dot(max(around / own - 1., 0.), vec4(.25)) * focalLength;
    gl_FragColor = vec4(texture2D(colours, at).rgb * mix(darkest, 1., exp(-strength * rise)), 1.);
  }`;

export class EyeDome {
  constructor(stage) {
    this.stage = stage;
    const filters = { minFilter: THREE.NearestFilter, magFilter: THREE.NearestFilter };
    this.target = new THREE.WebGLRenderTarget(1, 1, { ...filters, depthTexture: new THREE.DepthTexture(1, 1, THREE.FloatType) });
    this.uniforms = {
      colours: { value: this.target.texture },
      depths: { value: this.target.depthTexture },
      reach: { value: new THREE.Vector2() },
      strength: { value: LOOK.eyeDomeStrength },
      darkest: { value: LOOK.eyeDomeDarkest },
      focalLength: { value: 1 },
    };
    const material = new THREE.ShaderMaterial({ uniforms: this.uniforms, vertexShader, fragmentShader, depthTest: false });
    this.screen = Object.assign(new THREE.Mesh(new THREE.PlaneGeometry(2, 2), material), { frustumCulled: false });
  }

  set isOn(isOn) {
    this.uniforms.strength.value = isOn ? LOOK.eyeDomeStrength : 0;
    this.stage.redraw();
  }

  /** Draws the picture that `screen` shows, and returns how many points that took. */
  drawPoints() {
    const { renderer, points, camera, focalLength } = this.stage;
    this.target.setSize(renderer.domElement.width, renderer.domElement.height);
    this.uniforms.reach.value.set(LOOK.eyeDomePixels / innerWidth, LOOK.eyeDomePixels / innerHeight);
    this.uniforms.focalLength.value = focalLength;
    renderer.setRenderTarget(this.target);
    renderer.render(points, camera);
    renderer.setRenderTarget(null);
    return renderer.info.render.points;
  }
}

// Says what the colours mean, and how long a metre is.

import { RAMPS } from "../scene/colours.js";
import { LOOK } from "../thresholds.js";
import { element, fillList } from "./panel.js";

export function showRamp({ mode, ranges }) {
  const stops = RAMPS[mode].map(([share, ...colour]) => `rgb(${colour}) ${100 * share}%`);
  const labelOf = (value) => (mode === "height" ? `${value.toFixed(1)} m` : value.toFixed(2));
  element("ramp").style.background = `linear-gradient(to right, ${stops})`;
  element("ramp-name").textContent = mode;
  [element("ramp-low").textContent, element("ramp-high").textContent] = [...ranges[mode]].map(labelOf);
}

/** Takes pairs of a name and a colour. */
export function showKey(marks) {
  fillList("key", marks.map(([name, dot]) => ({ name, dot })));
}

export function showScale(stage) {
  const perPixel = stage.metresPerPixel(), most = LOOK.scaleBarPixels * perPixel, decade = 10 ** Math.floor(Math.log10(most));
  const metres = ([5, 2].find((times) => times * decade <= most) ?? 1) * decade;
  const [value, unit] = metres >= 1000 ? [metres / 1000, "km"] : metres >= 1 ? [metres, "m"] : [metres * 100, "cm"];
  element("scale-bar").style.width = `${metres / perPixel}px`;
  // In perspective, no one scale holds all over.
  element("scale").textContent = `${Number(value.toPrecision(1))} ${unit}${stage.isFlat ? "" : " at centre"}`;
}

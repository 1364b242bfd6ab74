// What robots saw, drawn over the map: the newest keyframes of live runs, the one at a chosen time, or a changed place.

import { readRows, request } from "../gateway.js";
import { MARKS } from "../scene/colours.js";
import { ORDER } from "../scene/overlays.js";
import { LOOK } from "../thresholds.js";

export class Scans {
  #wanted = [];
  #shown = "[]";
  #isBusy = false;

  constructor(overlays, style) {
    Object.assign(this, { overlays, style });
  }

  get isShown() {
    return this.#wanted.length > 0;
  }

  /** Takes routes, each with its query and a version. While some are on their way, only the last call counts. */
  show(sources) {
    this.#wanted = sources;
    if (this.#isBusy || JSON.stringify(sources) === this.#shown) return;
    this.#isBusy = true;
    this.overlays.stage.during(async () => {
      const clouds = await Promise.allSettled(sources.map(async ({ route, query }) => readRows(await request(route, query))));
      const objects = clouds.filter(({ value }) => value).map(({ value }) => this.style.pointsOf(value, LOOK.scanSpacing, MARKS.scan));
      this.overlays.replace("scans", objects.map((object) => Object.assign(object, { renderOrder: ORDER.scan })));
      [this.#shown, this.#isBusy] = [JSON.stringify(sources), false];
      this.show(this.#wanted);
    });
  }
}

// A slider over the poses of the runs on show, one run after another. Its right end is the present.

import { posesWithin } from "../layers/runs.js";
import { PLAYBACK } from "../thresholds.js";
import { element, make, toggle } from "./panel.js";

export const clockOf = (stamp) => new Date(1000 * stamp).toISOString().slice(0, 21).replace("T", " ");

export class Timeline {
  moment = null; // the chosen run and pose, or null for the present
  #moments = [];
  #player = null;

  constructor(onChange) {
    this.onChange = onChange;
    element("time").oninput = ({ target }) => this.seek(target.valueAsNumber);
    element("play").onclick = () => this.#play(!this.#player);
  }

  show({ tracks, stretches }) {
    if (tracks.length === this.tracks?.length && tracks.every((track, at) => track === this.tracks[at])) return;
    this.tracks = tracks;
    this.#moments = tracks.flatMap(({ run, poses }) => poses.map((pose) => ({ run, pose })));
    element("time").max = this.#moments.length;
    const bands = stretches.map((stretch) => {
      const poses = posesWithin(stretch.track, stretch), band = make("i", { title: stretch.code }), share = 100 / this.#moments.length;
      Object.assign(band.style, { left: `${share * this.indexOf(stretch.track.run, poses[0].stamp)}%`, width: `${share * poses.length}%` });
      return band;
    });
    element("bands").replaceChildren(...bands);
    this.seek(this.moment ? this.indexOf(this.moment.run, this.moment.pose.stamp) : -1);
  }

  /** Of a run's first pose from a time on; -1 if there is none. */
  indexOf(run, stamp) {
    return this.#moments.findIndex((moment) => moment.run === run && moment.pose.stamp >= stamp);
  }

  /** An index that has no pose stands for the present. */
  seek(index) {
    this.moment = this.#moments[index] ?? null;
    element("time").value = this.moment ? index : this.#moments.length;
    element("clock").textContent = this.moment ? `${clockOf(this.moment.pose.stamp)} UTC` : "newest";
    if (!this.moment) this.#play(false);
    this.onChange();
  }

  #play(isOn) {
    clearInterval(this.#player);
    this.#player = null;
    if (!toggle("play", isOn)) return;
    const seconds = this.tracks.reduce((sum, { start, end }) => sum + end - start, 0);
    const step = this.#moments.length / Math.min(seconds, PLAYBACK.wholeSeconds) * PLAYBACK.stepMilliseconds / 1000;
    let owed = 0; // of a pose, where they are further apart than a step
    this.#player = setInterval(() => {
      owed += step;
      if (owed >= 1) this.seek(element("time").valueAsNumber + Math.floor(owed));
      owed %= 1;
    }, PLAYBACK.stepMilliseconds);
    if (!this.moment) this.seek(0);
  }
}

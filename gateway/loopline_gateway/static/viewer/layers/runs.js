// The runs of one map: their trajectories, doubtful stretches and changed places, and which way their robots face.

import { read, session } from "../gateway.js";
import { MARKS, ROBOTS } from "../scene/colours.js";
import { ORDER, dots, line } from "../scene/overlays.js";
import { POLLING } from "../thresholds.js";

export const robotOf = (run) => run.split("/")[0];

/** The poses of a stretch, or the nearest one if it falls between two. */
export function posesWithin({ poses }, { start, end }) {
  const within = poses.filter(({ stamp }) => stamp >= start && stamp <= end);
  return within.length ? within : [poses.find(({ stamp }) => stamp > end) ?? poses.at(-1)];
}

export class Runs {
  all = []; // as /v1/maps lists them, oldest first
  tracks = []; // the runs on show, each with its poses
  changes = [];
  robots = [];
  #isDrawn = true;
  #listedAt = -Infinity;

  constructor(overlays) {
    this.overlays = overlays;
  }

  /** Catches up with an answer of /v1/map. Without a chosen run, all in the frame are shown. */
  async follow(info, chosen) {
    const isKnown = (name) => this.all.some(({ run }) => run === name);
    const isDue = performance.now() > this.#listedAt + POLLING.runsMilliseconds || !Object.values(info.frames).flat().every(isKnown);
    if (isDue) await this.#list(info);
    const runs = this.all.filter(({ run, frame }) => frame === session.frame && (!chosen || run === chosen)).slice(-POLLING.mostRuns);
    const scans = runs.reduce((sum, run) => sum + run.keyframes * POLLING.scansPerKeyframe, 1), tracks = [];
    for (const run of runs) {
      const old = this.tracks.find((track) => track.run === run.run), version = [info.version, run.end, run.verdict].join();
      if (old && (old.version === version || !(isDue || this.isLive(run)))) tracks.push(old);
      else tracks.push({ ...run, version, poses: await readPoses(run, Math.ceil(scans / POLLING.mostPoses)) });
    }
    const isSame = tracks.length === this.tracks.length && tracks.every((track, at) => track === this.tracks[at]);
    this.tracks = tracks;
    if (!isSame) this.#draw();
  }

  clear() {
    [this.all, this.tracks, this.changes, this.#listedAt] = [[], [], [], -Infinity];
  }

  set isDrawn(isDrawn) {
    this.#isDrawn = isDrawn;
    this.#draw();
  }

  get stretches() {
    return this.tracks.filter((track) => track.poses.length).flatMap((track) => track.problems.map((problem) => ({ ...problem, track })));
  }

  /** A run whose robot died stays open, so only a robot's newest counts. */
  isLive({ run, state }) {
    return state === "open" && this.all.findLast((other) => robotOf(other.run) === robotOf(run))?.run === run;
  }

  colourOf(robot) {
    return ROBOTS[Math.max(this.robots.indexOf(robot), 0) % ROBOTS.length];
  }

  /** Until a run has moved, its robot faces as it did before. */
  forwardOf(name) {
    const known = this.all.filter(({ run, forward }) => forward && robotOf(run) === robotOf(name));
    return (known.find(({ run }) => run === name) ?? known.at(-1))?.forward;
  }

  async #list(info) {
    const runs = (await read("v1/maps")).maps.find(({ map }) => map === info.map)?.runs ?? [];
    this.all = runs.filter((run) => run.frame in info.frames && run.state !== "deleting");
    const changes = session.frame === "map" && runs.some((run) => run.localization_only) ? await read("v1/changes") : [];
    this.overlays.replace("changes", changes.length ? [dots(changes.map((change) => change.position), MARKS.changed, 9)] : []);
    [this.changes, this.#listedAt] = [changes, performance.now()];
  }

  #draw() {
    const placesOf = (poses) => poses.map((pose) => pose.position);
    const paths = this.tracks.flatMap(({ run, poses }) => {
      const places = placesOf(poses), colour = this.colourOf(robotOf(run));
      return [line(places, colour), dots(places, colour, 2)];
    });
    const doubtful = this.stretches.map((stretch) => dots(placesOf(posesWithin(stretch.track, stretch)), MARKS.doubtful, 8, ORDER.stretch));
    this.overlays.replace("trajectories", this.#isDrawn ? [...paths, ...doubtful] : []);
  }
}

async function readPoses({ run, frame }, step) {
  try {
    return (await read("v1/trajectory", { robot: robotOf(run), run, frame, step })).poses;
  } catch (error) {
    if (error.status === 404) return []; // it was deleted or joined since it was listed
    throw error;
  }
}

"""Draws two separate samples from each sweep: one to fit, and one to judge the fit by."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from loopline.dense.refinement.samples import Knots, SampleFiles, Samples
from loopline.dense.refinement.thresholds import ADJUSTMENT, SAMPLING
from loopline.dense.trajectory import ContinuousTrajectory
from loopline_odometry.calibration.beam_model import BeamModel, Beams
from loopline_odometry.calibration.kernels.beams import SECTOR_WAVES
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.arrays import Array
from loopline_shared.geometry.time import SECOND


def sample_sweeps(
    sweeps: Iterable[Sweep], trajectory: ContinuousTrajectory, beams: BeamModel, knots: Knots, folder: Path
) -> tuple[SampleFiles, SampleFiles]:
    """Returns the points to fit and the held-out ones, in files within `folder`."""
    interval = float(np.median(np.diff(knots.times))) * ADJUSTMENT.knots_per_sweep
    scans = len(knots.times) / ADJUSTMENT.knots_per_sweep
    count = int(np.clip(SAMPLING.usual_points / scans, SAMPLING.least_rate * interval, SAMPLING.most_rate * interval))
    count = min(count, SAMPLING.most_sweep_points)
    fitted, held_out = (SampleFiles(folder / name, knots, count * scans) for name in ("fitted", "held-out"))
    random = np.random.default_rng(0)
    for sweep in sweeps:
        chosen = choose_points(sweep.points, 2 * count, random)
        if len(chosen):
            samples = _place(sweep.subset(chosen), trajectory, beams, knots)
            is_fitted = random.random(len(chosen)) < 0.5
            fitted.add(samples.take(np.flatnonzero(is_fitted)))
            held_out.add(samples.take(np.flatnonzero(~is_fitted)))
    return fitted, held_out


def choose_points(points: Array, count: int, random: np.random.Generator) -> Array:
    """Returns the indices of about `count` of `points` (N, 3), in metres in the LiDAR frame.

    Chances rise with range, since far points are few and fix the rotation. Keeping the first point of each cell would
    spread them more evenly, but range noise would then help to choose them.
    """
    share = SAMPLING.candidates_per_point * count / max(len(points), 1)
    candidates = np.flatnonzero(random.random(len(points), np.float32) < share)
    ranges = np.linalg.norm(points.take(candidates, axis=0), axis=1)
    chances = np.where((ranges > SAMPLING.least_range) & (ranges < SAMPLING.most_range), ranges, 0)
    return candidates[random.random(len(candidates)) * chances.sum() < count * chances]


def beams_and_sectors(points: Array, beams: Beams) -> Array:
    """Returns the beam and the sector (N, 2) by which BeamModel corrects `points` (N, 3), in the LiDAR frame."""
    x, y, z = points.T
    sines, quarters = z / np.linalg.norm(points, axis=1), 2 + np.copysign(1 - x / (np.abs(x) + np.abs(y) + 1e-9), y)
    entries = np.minimum(((sines + 1) / 2 * len(beams.table)).astype(int), len(beams.table) - 1)
    sectors = np.minimum((quarters / 4 * len(SECTOR_WAVES)).astype(int), len(SECTOR_WAVES) - 1)
    return np.column_stack([beams.table[entries], sectors])


def _place(sweep: Sweep, trajectory: ContinuousTrajectory, beams: BeamModel, knots: Knots) -> Samples:
    poses = trajectory.sweep_poses([sweep])[0]
    before, shares = knots.locate((sweep.stamp - trajectory.stamps[0]) / SECOND + sweep.times.astype(float))
    # A point at the LiDAR's origin, and one along its z axis, are placed as the others are.
    origins, tips = (
        sweep._replace(points=np.tile(np.array([0, 0, z], np.float32), (len(before), 1))).place(poses).points
        for z in (0, 1)
    )
    rays = beams.corrected(sweep).place(poses).points - origins
    values = np.column_stack([origins - knots.positions[before], rays, tips - origins, shares])
    indices = np.column_stack([before, beams_and_sectors(sweep.points, beams.beams)])
    return Samples(values.astype(np.float32), indices.astype(np.int32))

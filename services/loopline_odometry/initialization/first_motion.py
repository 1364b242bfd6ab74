"""Finds the motion between the first two sweeps, with no prior but the gyro's."""

import itertools
from collections.abc import Sequence

import numpy as np

from loopline_odometry.initialization.thresholds import FIRST_MOTION
from loopline_odometry.preprocessing.downsampling import AdaptiveDownsampler
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, make_pose, rotation_between, rotation_exp, separation
from loopline_shared.geometry.time import to_nanoseconds, to_seconds
from loopline_shared.pointcloud.voxel_map import VoxelMap, level_of
from loopline_shared.registration.icp import Registration, register


def second_sweep(sweeps: Sequence[Sweep]) -> Sweep:
    """Gives the sweep that follows the first in time, or the first if it is alone.

    Scans that are published faster than the sensor turns share points, which would show no motion.
    """
    first = sweeps[0]
    if len(sweeps) == 1:
        return first
    if to_seconds(sweeps[1].stamp - first.stamp) > (1 - FIRST_MOTION.overlap) * first.span:
        return sweeps[1]
    end = first.stamp + to_nanoseconds(first.span)
    covered, parts = first.stamp, []
    for sweep in sweeps[1:]:
        times = sweep.times + np.float32(to_seconds(sweep.stamp - end))
        is_new = (times > to_seconds(covered - end)) & (times <= 0)
        parts.append((sweep.points[is_new], times[is_new], sweep.intensity[is_new]))
        covered = sweep.stamp
    points, times, intensity = map(np.concatenate, zip(*parts, strict=True))
    return Sweep(end, points, times, intensity, first.span)


def first_motions(first: Sweep, second: Sweep, rotation: Array | None, up: Array) -> list[Array]:
    """Gives 4 x 4 candidates for first_from_second: the smallest that may be right, larger and better ones, and rest.

    `rotation` is the gyro's 3 x 3 between the sweeps, and `up` is a unit vector; both are in the LiDAR frame.
    """
    pair = _SweepPair(first, second)
    screened = [pair.screen(guess) for guess in _guesses(pair.seconds, rotation, up)]
    from_rest, by_score = screened[0], sorted(screened, key=lambda each: -each.fitness.score)
    finalists = [
        pair.compare(each.map_from_cloud) for each in _distinct([from_rest, *by_score])[: FIRST_MOTION.finalists]
    ]
    motions = [pair.refine(each.map_from_cloud).map_from_cloud for each in _smallest_that_fit(finalists)]
    if FIRST_MOTION.least_false_motion < np.linalg.norm(motions[0][:3, 3]) < FIRST_MOTION.most_false_motion:
        motions.append(make_pose(rotation))
    return motions


class _SweepPair:
    """Registers the second sweep to the first from 4 x 4 guesses, with both deskewed at the guess's velocity.

    A spinning scanner distorts both alike, but a non-repeating one scatters each by the whole step.
    """

    def __init__(self, first: Sweep, second: Sweep) -> None:
        self.seconds = to_seconds(second.stamp - first.stamp)
        self._first, self._second = first, second
        downsampler = AdaptiveDownsampler.for_matching()
        wanted = min(FIRST_MOTION.spread_points, len(second.points) / 2)
        self._spread = second.subset(downsampler.downsample(second.points, wanted))
        voxel = max(FIRST_MOTION.voxel_share * downsampler.cell, FIRST_MOTION.smallest_voxel)
        finest = level_of(min(voxel, FIRST_MOTION.largest_voxel))
        self._target = VoxelMap(range(finest, finest + FIRST_MOTION.levels), FIRST_MOTION.capacity)

    def screen(self, guess: Array) -> Registration:
        return self._register(self._spread, guess, FIRST_MOTION.screening_points, FIRST_MOTION.screening_widths)

    def compare(self, guess: Array) -> Registration:
        return self._register(self._spread, guess, FIRST_MOTION.comparing_points, FIRST_MOTION.comparing_widths)

    def refine(self, guess: Array) -> Registration:
        return self._register(self._second, guess, FIRST_MOTION.final_points, FIRST_MOTION.final_widths)

    def _register(self, source: Sweep, guess: Array, count: int, widths: Sequence[float]) -> Registration:
        velocity = guess[:3, 3] / self.seconds
        self._target.clear()
        self._target.insert(self._first.points + self._first.times[:, None] * velocity)
        stride = max(len(source.points) // count, 1)
        points = source.points[::stride] + source.times[::stride, None] * (velocity @ guess[:3, :3])
        return register(points, self._target, guess, widths)


def _guesses(seconds: float, rotation: Array | None, up: Array) -> list[Array]:
    """Gives a level grid of translations from rest outwards, then turns on the spot."""
    reach = min(max(round(FIRST_MOTION.fastest * seconds / FIRST_MOTION.spacing), 1), FIRST_MOTION.most_spacings)
    level_axes = rotation_between(UP, up)[:, :2]
    grid = sorted(itertools.product(range(-reach, reach + 1), repeat=2), key=np.linalg.norm)
    disc = [cell for cell in grid if np.linalg.norm(cell) <= reach + 0.5]
    translations = [make_pose(rotation, level_axes @ cell * FIRST_MOTION.spacing) for cell in disc]
    return translations + [make_pose(rotation_exp(up * yaw)) for yaw in FIRST_MOTION.yaws]


def _smallest_that_fit(finalists: list[Registration]) -> list[Registration]:
    """Picks the smallest motion at each of three levels of score. Along a corridor, every motion fits alike."""
    best_score = max(each.fitness.score for each in finalists)
    by_size = sorted(finalists, key=lambda each: float(np.linalg.norm(each.map_from_cloud[:3, 3])))
    picked = []
    for share in (FIRST_MOTION.possible, FIRST_MOTION.alike, 1.0):
        picked.append(next(each for each in by_size if each.fitness.score >= share * best_score))
    return _distinct(picked)


def _distinct(registrations: list[Registration]) -> list[Registration]:
    """Keeps the first of those that ended at one pose."""
    kept: list[Registration] = []
    for each in registrations:
        if all(_are_apart(each.map_from_cloud, other.map_from_cloud) for other in kept):
            kept.append(each)
    return kept


def _are_apart(a: Array, b: Array) -> bool:
    metres, radians = separation(a, b)
    return metres > FIRST_MOTION.same_translation or radians > FIRST_MOTION.same_rotation

"""The motion between the first two sweeps, with no prior but the gyro's."""

import itertools
from collections.abc import Sequence

import numpy as np

from loopline_odometry.preprocessing.sweep import AdaptiveDownsampler, Sweep
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, make_pose, rotation_between, rotation_exp, separation
from loopline_shared.geometry.time import to_nanoseconds, to_seconds
from loopline_shared.pointcloud.voxel_map import VoxelMap, level_of
from loopline_shared.registration.icp import Registration, register

_FASTEST = 46.0  # metres per second
_STEP = 1.5  # metres between starts, about twice what one of them reaches
_MOST_STEPS = 6  # the fastest speed at 5 Hz
_TURNS = (0.0, 0.15, -0.15, 0.3, -0.3, 0.45, -0.45)  # radians about the vertical
_SCREENED_POINTS, _COMPARED_POINTS, _FINAL_POINTS = 450, 1500, 6000
_FINALISTS = 6  # distinct poses that are registered finely
_ALIKE = 0.93  # of the best score, within which two motions cannot be told apart by one pair of sweeps
_POSSIBLE = 0.7  # of the best score; traffic that keeps pace, or a sparse sweep, can make the true motion this poor
_NOISE = 0.1, 1.0  # metres between which two sparse sweeps can show a motion that is not there
_APART = 0.3, 0.03  # metres and radians between two poses that are not the same
_OVERLAP = 0.1  # of a sweep, from which two scans repeat each other's points


def second_sweep(sweeps: Sequence[Sweep]) -> Sweep:
    """The sweep that follows the first. Scans published faster than the sensor turns share points, which never move."""
    first, second = sweeps[0], sweeps[:2][-1]
    if to_seconds(second.stamp - first.stamp) > (1 - _OVERLAP) * first.span or second is first:
        return second
    end, covered, parts = first.stamp + to_nanoseconds(first.span), first.stamp, []
    for sweep in sweeps[1:]:
        times = sweep.times + np.float32(to_seconds(sweep.stamp - end))
        is_new = (times > to_seconds(covered - end)) & (times <= 0)
        parts.append((sweep.points[is_new], times[is_new], sweep.intensity[is_new]))
        covered = sweep.stamp
    points, times, intensity = map(np.concatenate, zip(*parts, strict=True))
    return Sweep(end, points, times, intensity, first.span)


def first_motions(first: Sweep, second: Sweep, turn: Array | None, up: Array) -> list[Array]:
    """Candidates for first_from_second: the smallest motion that may be right, larger ones that fit better, and rest.

    `turn` is the gyro's rotation between the sweeps, and `up` is in the LiDAR frame.
    """
    pair = _Pair(first, second)
    screened = [pair.align(guess, _SCREENED_POINTS, (0.6, 0.25, 0.08)) for guess in _guesses(pair.seconds, turn, up)]
    finalists = _distinct([screened[0], *sorted(screened, key=lambda trial: -trial.fitness.score)])[:_FINALISTS]
    trials = [pair.align(trial.map_from_cloud, _COMPARED_POINTS, (0.25, 0.08, 0.02)) for trial in finalists]
    best = max(trials, key=lambda trial: trial.fitness.score)
    # Along a corridor every start fits alike, and then the smallest motion is the best bet.
    by_size = sorted(trials, key=lambda trial: float(np.linalg.norm(trial.map_from_cloud[:3, 3])))
    bars = (share * best.fitness.score for share in (_POSSIBLE, _ALIKE, 1.0))
    rivals = _distinct([next(trial for trial in by_size if trial.fitness.score >= bar) for bar in bars])
    motions = [pair.align(trial.map_from_cloud, _FINAL_POINTS, (0.08, 0.02, 0.0)).map_from_cloud for trial in rivals]
    may_rest = _NOISE[0] < np.linalg.norm(motions[0][:3, 3]) < _NOISE[1]
    return [*motions, make_pose(turn)] if may_rest else motions


class _Pair:
    """Registers the second sweep to the first, with both deskewed by the speed that the guess implies.

    A spinning scanner bends both alike, but a non-repeating one scatters each by the whole step.
    """

    def __init__(self, first: Sweep, second: Sweep) -> None:
        self._first, self._second, self.seconds = first, second, to_seconds(second.stamp - first.stamp)
        spacing = AdaptiveDownsampler(0.1, 2.5)
        self._spread = second.subset(spacing.downsample(second.points, min(900, len(second.points) / 2)))
        finest = level_of(min(max(0.6 * spacing.cell, 0.5), 1.0))
        self._target = VoxelMap(range(finest, finest + 4), 1 << 16)

    def align(self, guess: Array, count: int, widths: Sequence[float]) -> Registration:
        velocity, source = guess[:3, 3] / self.seconds, self._second if count >= _FINAL_POINTS else self._spread
        self._target.clear()
        self._target.insert(self._first.points + self._first.times[:, None] * velocity)
        step = max(len(source.points) // count, 1)
        points = source.points[::step] + source.times[::step, None] * (velocity @ guess[:3, :3])
        return register(points, self._target, guess, widths)


def _guesses(seconds: float, turn: Array | None, up: Array) -> list[Array]:
    steps = min(max(round(_FASTEST * seconds / _STEP), 1), _MOST_STEPS)
    level = rotation_between(UP, up)[:, :2]
    shifts = sorted(itertools.product(range(-steps, steps + 1), repeat=2), key=np.linalg.norm)
    guesses = [make_pose(turn, level @ shift * _STEP) for shift in shifts if np.linalg.norm(shift) <= steps + 0.5]
    return guesses + [make_pose(rotation_exp(up * angle)) for angle in _TURNS]


def _distinct(trials: list[Registration]) -> list[Registration]:
    kept: list[Registration] = []
    for trial in trials:
        if all(np.greater(separation(trial.map_from_cloud, other.map_from_cloud), _APART).any() for other in kept):
            kept.append(trial)
    return kept

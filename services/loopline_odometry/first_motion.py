"""The motion between the first two scans, with no prior but the gyro's."""

import itertools

import numpy as np

from loopline_odometry.sweep import SteeredCell, Sweep
from loopline_shared.arrays import Array
from loopline_shared.clock import to_seconds
from loopline_shared.geometry import UP, make_pose, rotation_between, rotation_exp
from loopline_shared.registration import register
from loopline_shared.voxel_map import VoxelMap, level_of

_FASTEST = 32.0  # metres per second
_STEP = 1.5  # metres between starts, about twice what one of them reaches
_MOST_STEPS = 4


def first_motion(first: Sweep, second: Sweep, turn: Array | None, up: Array) -> Array:
    """first_from_second. Both sweeps are bent alike, so they are matched as they are, from many starts."""
    spacing = SteeredCell(0.1, 2.5)
    few = second.points[spacing.thin(second.points, min(900, len(second.points) / 2))]
    finest = level_of(min(max(0.6 * spacing.cell, 0.5), 1.0))
    target = VoxelMap(range(finest, finest + 4), 1 << 16)
    target.insert(first.points.astype(np.float64))

    steps = min(int(_FASTEST * to_seconds(second.stamp - first.stamp) / _STEP), _MOST_STEPS)
    level = rotation_between(UP, up)[:, :2]
    shifts = sorted(itertools.product(range(-steps, steps + 1), repeat=2), key=np.linalg.norm)
    guesses = [make_pose(turn, level @ shift * _STEP) for shift in shifts if np.linalg.norm(shift) <= steps + 0.5]
    guesses += [make_pose(rotation_exp(up * angle)) for angle in (0.0, 0.15, -0.15, 0.3, -0.3, 0.45, -0.45)]
    trials = [register(few, target, guess, (0.6, 0.25, 0.08, 0.02)) for guess in guesses]
    # Along a corridor every start fits alike, and then the smallest motion is the best bet.
    best = max(trial.agreement.score for trial in trials)
    chosen = next(trial for trial in trials if trial.agreement.score >= 0.93 * best)
    return register(second.points, target, chosen.map_from_cloud, (0.05, 0.0)).map_from_cloud

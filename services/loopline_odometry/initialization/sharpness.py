"""How sharp a map a stretch of sweeps makes, with and without deskewing."""

import math
from collections.abc import Sequence

import numpy as np

from loopline_odometry.initialization.thresholds import TIMING
from loopline_odometry.preprocessing.downsampling import AdaptiveDownsampler
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, make_pose, rotation_exp, rotation_log, transform
from loopline_shared.geometry.time import to_seconds
from loopline_shared.pointcloud.voxel_map import VoxelMap, level_of
from loopline_shared.registration.icp import Registration, register

_KNOTS = np.linspace(-1, 0, 9)  # through a sweep


def lead_of_deskewed(sweeps: Sequence[Sweep], middle_poses: Sequence[Array]) -> float:
    """Gives how much sharper a map the sweeps make as they are than deskewed by their guessed times.

    `middle_poses` are 3 x 4 world_from_lidar, from tracking either way. Both ways are then registered rigidly: a
    filter that estimates the motion within each sweep is noisier, and would always favour the other way.
    """
    poses = [make_pose(pose[:, :3], pose[:, 3]) for pose in middle_poses]
    downsampler = AdaptiveDownsampler.for_matching()
    matched = [
        downsampler.downsample(sweep.points, min(TIMING.matched_points, len(sweep.points) / 2)) for sweep in sweeps
    ]
    finest = level_of(max(downsampler.cell, TIMING.smallest_voxel))
    target = VoxelMap(range(finest, finest + TIMING.levels), TIMING.capacity)
    moved = [_deskewed(sweeps, poses, index) for index in range(len(sweeps))]
    as_they_are = [sweep.points for sweep in sweeps]
    return _sharpness(as_they_are, matched, poses, target) - _sharpness(moved, matched, poses, target)


def _deskewed(sweeps: Sequence[Sweep], poses: list[Array], index: int) -> Array:
    """Gives a sweep's N x 3 points in the LiDAR frame at its middle, by the mean velocity between its neighbours."""
    sweep, before, after = sweeps[index], max(index - 1, 0), min(index + 1, len(sweeps) - 1)
    seconds = to_seconds(sweeps[after].stamp - sweeps[before].stamp)
    rate = rotation_log(poses[before][:3, :3].T @ poses[after][:3, :3]) / seconds
    velocity = (poses[after][:3, 3] - poses[before][:3, 3]) @ poses[index][:3, :3] / seconds
    knots = np.array(
        [make_pose(rotation_exp(rate * time), velocity * time)[:3] for time in (_KNOTS + 0.5) * sweep.span]
    )
    return sweep.place(knots).points


def _sharpness(clouds: list[Array], matched: list[Array], poses: list[Array], target: VoxelMap) -> float:
    """Registers N x 3 clouds in turn, each by its `matched` indices from its 4 x 4 pose, and averages the scores."""
    target.clear()
    target.insert(transform(poses[0], clouds[0]))
    correction, scores = np.eye(4), []
    for cloud, chosen, pose in zip(clouds[1:], matched[1:], poses[1:], strict=True):
        found = register(cloud[chosen], target, correction @ pose, TIMING.search_widths, steps=TIMING.steps)
        correction = found.map_from_cloud @ invert(pose)
        target.insert(transform(found.map_from_cloud, cloud), spread=chosen)
        scores.append(_score(found))
    return float(np.mean(scores))


def _score(found: Registration) -> float:
    """Adds the log odds that a matched point lies on its plane to the log information, which thin planes raise."""
    agreeing, matched = found.fitness.agreeing.trace(), found.fitness.matched.trace()
    rows = found.rows[:, :6].astype(np.float64)
    information = float(np.linalg.slogdet(rows.T @ rows + np.eye(6))[1]) / 6
    return math.log((agreeing + 1) / (matched - agreeing + 1)) + information

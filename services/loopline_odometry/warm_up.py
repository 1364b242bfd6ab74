"""Compiles or loads every kernel of odometry before the first real scan."""

import numpy as np

from loopline_odometry.calibration.beam_adjustment import View, adjust
from loopline_odometry.calibration.beam_model import BeamModel, Beams
from loopline_odometry.kernels.moving_surfaces import moved_patches, near_patches
from loopline_odometry.odometry import OdometryPipeline
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.arrays import Array
from loopline_shared.config.settings import OdometrySettings
from loopline_shared.geometry.se3 import UP
from loopline_shared.geometry.time import SECOND
from loopline_shared.kernels.jit import compiling
from loopline_shared.kernels.voxels import MATCH_ROW
from loopline_shared.messages import Imu, Rig, Scan
from loopline_shared.pointcloud.ground import find_ground


def warm_up(settings: OdometrySettings | None = None) -> None:
    """Tracks a striped floor with an IMU, which takes every path: it is degenerate, so its intensity is used."""
    floor = np.random.default_rng(0).uniform(-1.5, 1.5, (1500, 3)) * [1, 1, 0] - [0, 0, 1]
    stripes = 0.2 + 0.6 * (floor[:, 0] % 1 < 0.5)
    stamps = np.arange(3) * SECOND // 50
    with compiling():
        odometry = OdometryPipeline(settings or OdometrySettings(), Rig())
        odometry.add_imu(
            Imu(stamps=stamps, acceleration=np.tile([0, 0, 9.8], (3, 1)), angular_velocity=np.zeros((3, 3)))
        )
        for stamp in stamps.tolist():
            odometry.add_scan(Scan(stamp=stamp, points=floor, intensity=stripes))
        for estimate in odometry.finish():
            find_ground(estimate.points, UP)  # as a keyframe does
        _look_for_traffic(floor)
        if settings and settings.features in ("curvature", "primitives"):
            odometry.preprocess(_scan_line())  # the floor has none
        _calibrate_beams(Sweep.of(Scan(stamp=0, points=floor), np.arange(len(floor))))  # whatever the range limits


def _scan_line() -> Scan:
    angles = np.linspace(0, 6, 600)
    return Scan(stamp=0, points=np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]) * 5, intensity=angles / 6)


def _look_for_traffic(points: Array) -> None:
    """Takes the path of a slow drive along a street, which has a background."""
    matches, origin = np.full((len(points), MATCH_ROW), np.inf), np.zeros(3)
    near_patches(points, matches, moved_patches(points, matches, origin, 1.0, 1.0), 1.0)


def _calibrate_beams(sweep: Sweep) -> None:
    """Takes the path of a window of views, which a rig that stands still never fills."""
    model = BeamModel.of(Beams(), 1e-3)
    view = View(sweep, model.corrected(sweep).place(np.array([np.eye(4)[:3]] * 2)))
    list(adjust([view, view], model, 1.0))

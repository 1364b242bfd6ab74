"""The near and far ground of the feature groups, and their sweeps of a swung scanner."""

import numpy as np
from scipy.spatial.transform import Rotation
from support import scenes
from support.slam import Track, scans_of

from loopline_odometry.local_map.interface import SearchWidth, turned
from loopline_odometry.local_map.planes import point_to_plane
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_odometry.variants.features.selection import FeatureSelector
from loopline_odometry.variants.features.swing import Swing
from loopline_shared.kernels.residuals import ANGULAR_VELOCITY
from loopline_shared.kernels.voxels import MATCH_OFFSET, MATCH_ROW, MATCH_VARIANCE
from loopline_shared.pointcloud.features.groups import GROUND

RNG = np.random.default_rng(0)


def test_the_sparse_far_ground_is_not_thinned_with_the_dense_near_ground():
    ranges = np.concatenate([np.arange(3, 29, 0.5).repeat(300), np.repeat([38.0, 50.0], 60)])
    angles = RNG.uniform(-np.pi, np.pi, len(ranges))
    points = np.column_stack([ranges * np.cos(angles), ranges * np.sin(angles), np.full(len(ranges), -1.7)])
    far = {}
    for is_split in (True, False):
        found = FeatureSelector(True, is_split).select(points.astype(np.float32))
        far[is_split] = ((ranges[found.chosen] > 30) & (found.kinds == GROUND)).sum()
    assert far[True] > 80 > 30 > far[False]


def test_features_come_from_all_of_a_sweep_that_passes_each_place_many_times():
    scan = scenes.street(speed=0.1).sweep(0).scan
    found = FeatureSelector(True).select(np.tile(scan.points, (4, 1)))
    assert np.bincount(found.chosen // len(scan.points), minlength=4).min() > 0.15 * len(found.chosen)


def test_a_swung_scanner_has_the_right_attitude_at_each_sweeps_end():
    drive = scenes.street(speed=1.5, sway=0.3)
    track = Track(drive, scans_of(drive.messages(2.5)), features="groups", self_calibrate=False)
    errors = Rotation.from_matrix(track.truth[10:, :3, :3] @ track.poses[10:, :3, :3].transpose(0, 2, 1))
    assert np.degrees((errors * errors.mean().inv()).magnitude()).max() < 0.6  # at one rate a sweep, it is 1


def poses_at(rate):
    rotations = Rotation.from_rotvec(np.outer(np.linspace(-0.1, 0, 25), rate)).as_matrix()
    return np.concatenate([rotations, np.zeros((25, 3, 1))], axis=2)


def test_the_bent_rows_are_the_derivatives_by_the_rate():
    points, times = RNG.normal(0, 10, (50, 3)).astype(np.float32), RNG.uniform(-0.1, 0, 50).astype(np.float32)
    sweep, swing = Sweep(10**8, points, times, np.zeros(50), 0.1, lacks_gyro=True), Swing()
    swing.watch(sweep._replace(stamp=0), poses_at(np.zeros(3)))
    assert swing.turns(sweep._replace(lacks_gyro=False), poses_at(np.zeros(3))) is None

    def placed(rate):
        return sweep.place(turned(poses_at(rate), swing.turns(sweep, poses_at(rate))))

    planes, still = np.zeros((50, MATCH_ROW)), placed(np.zeros(3))
    planes[:, :3], planes[:, MATCH_VARIANCE] = Rotation.random(50, 0).apply([0, 0, 1]), 100.0
    planes[:, MATCH_OFFSET] = (planes[:, :3] * still.points).sum(axis=1)
    rows = point_to_plane(still, planes, SearchWidth(0, 0, True))[0]
    swing.bend_rows(sweep, rows, times)
    for axis, step in enumerate(1e-3 * np.eye(3)):
        slope = point_to_plane(placed(step), planes, SearchWidth(0, 0, True))[0][:, -1] / 1e-3
        assert np.allclose(rows[:, ANGULAR_VELOCITY + axis], slope, atol=1e-3)

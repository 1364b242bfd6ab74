"""Every set of features and every estimator passes one test of accuracy, and their parts match plain NumPy."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from support import scenes
from support.bags import Read
from support.slam import Track, scans_of

from loopline_odometry.variants.features.closest_points import PatchShapes, closest_point_errors, moments_of
from loopline_odometry.variants.features.curvature import line_order
from loopline_odometry.variants.features.kernels.lines import curvature, peaks
from loopline_shared.geometry.se3 import rotation_exp
from loopline_shared.kernels.voxels import MATCH_OFFSET, MATCH_VARIANCE
from loopline_shared.pointcloud.features.groups import LINE, POINT
from loopline_shared.pointcloud.features.kernels import correspondences
from loopline_shared.pointcloud.features.kernels.pca import COUNT, MEAN, NORMAL, SPREAD, connect, local_shapes
from loopline_shared.pointcloud.features.neighbours import Neighbours
from loopline_shared.registration.feature_residuals import to_lines

RNG = np.random.default_rng(0)


@pytest.fixture(scope="module")
def drive():
    drive = scenes.lap(beams=16)
    return drive, list(drive.messages(7.0))


@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"features": "curvature"},
        {"features": "curvature", "reflectance": "edges"},
        {"features": "curvature", "reflectance": "saliency", "intensity_everywhere": True, "estimator": "two-step"},
        {"features": "groups"},
        {"features": "primitives"},
        {"estimator": "robot-centred"},
        {"estimator": "window"},
    ],
    ids=lambda parts: "-".join(map(str, parts.values())),
)
def test_each_variant_tracks_a_corner(drive, parts):
    track = Track(*drive, self_calibrate=False, **parts)
    assert (track.runs, "coasting" in track.tracking) == (1, False)
    assert track.ate < 0.05


@pytest.mark.parametrize("features", ["curvature", "groups", "primitives"])
def test_each_set_of_features_survives_a_covered_sensor(drive, features):
    messages = list(drive[1][:60])
    for index in (1, 41, 43):
        few = {name: getattr(messages[index], name)[: index - 1] for name in ("points", "intensity", "offsets")}
        messages[index] = messages[index].model_copy(update=few)
    assert Track(drive[0], messages, features=features, estimator="window").ate < 0.1


def test_feature_groups_follow_a_swung_scanner_with_no_imu():
    drive = scenes.street(speed=1.5, sway=0.3)
    track = Track(drive, scans_of(drive.messages(4.0)), features="groups", self_calibrate=False)
    assert (track.runs, "coasting" in track.tracking) == (1, False)
    assert track.ate < 0.05


def test_feature_groups_do_not_slip_on_the_real_kitti_drive(kitti, kitti_truth):
    read = Read(kitti, use_imu=False)
    drive = SimpleNamespace(truth=lambda stamps: kitti_truth(np.divide(stamps, 1e9)))
    track = Track(drive, read.scans, read.recording.rig, features="groups", self_calibrate=False)
    ours, theirs = (np.linalg.norm(np.diff(each, axis=0), axis=1) for each in (track.poses[:, :3, 3], track.truth))
    assert np.abs(ours - theirs).max() < 0.2
    assert track.ate < 0.4


def derivatives(function, count):
    return np.stack([(function(step) - function(-step)) / 2e-5 for step in 1e-5 * np.eye(count)], axis=-1)


def test_closest_point_jacobians():
    origin, points = np.array([1.0, 2, 0.5]), RNG.uniform(-2, 2, (40, 3)) * [1, 1, 0.001] @ rotation_exp(np.ones(3)) + 6
    theirs = PatchShapes.of(moments_of(points + np.array([0.1, 0.05, 0]), np.zeros(40, int)))

    def errors(step):
        moved = (points - origin) @ rotation_exp(step[:3]).T + origin + step[3:]
        return closest_point_errors(PatchShapes.of(moments_of(moved, np.zeros(40, int))), theirs, origin + step[3:])

    assert np.allclose(errors(np.zeros(6))[1], derivatives(lambda step: errors(step)[0], 6), atol=1e-4)


def test_line_rows_measure_the_distance_and_its_derivatives():
    point, origin, direction = np.array([[4.0, 1, 2]]), np.array([0.5, 0, 1]), np.array([[0.6, 0, 0.8]])
    line = to_lines(np.zeros(1, int), direction, np.array([[4.0, 1.02, 2]]), np.array([1e4]))

    def rows(step):
        moved = (point - origin) @ rotation_exp(step[:3]).T + origin + step[3:]
        return 100 * line.rows(moved, np.zeros(1, np.float32), origin, 0.0, 0.0)[0].astype(float)

    assert np.linalg.norm(rows(np.zeros(6))[:, -1]) == pytest.approx(0.02, rel=1e-4)
    assert np.allclose(rows(np.zeros(6))[:, :6], derivatives(lambda step: rows(step)[:, -1], 6), atol=1e-3)


def test_curvature_and_peaks():
    points, intensity = RNG.normal(10, 0.2, (200, 3)).astype(np.float32), RNG.random(200, np.float32)
    curvatures, steps = curvature(points, intensity)
    ranges, inner = np.linalg.norm(points, axis=1), range(5, 195)
    assert np.allclose(
        curvatures[5:-5],
        [np.linalg.norm((points[i - 5 : i + 6] - points[i]).sum(axis=0)) / 10 for i in inner],
        atol=1e-5,
    )
    sides = np.array([(intensity[i - 5 : i].sum(), intensity[i : i + 5].sum()) for i in inner])
    assert np.allclose(steps[5:-5], np.ptp(sides, axis=1) / (sides.sum(axis=1) + 0.5), atol=1e-5)
    ranges[100] = 5  # a pole, which shadows its neighbours
    maxima = [
        i
        for i in inner
        if 3 * curvatures[i] > 1 and curvatures[i] == curvatures[i - 5 : i + 6].max() and abs(i - 100) > 5
    ]
    assert [i for i in peaks(3 * curvatures, ranges) if i != 100] == maxima


def test_scan_lines_are_found_from_elevation(drive):
    points = drive[1][1].points
    ordered = points[line_order(points, np.linalg.norm(points, axis=1))]
    elevations = np.degrees(np.arcsin(ordered[:, 2] / np.linalg.norm(ordered, axis=1)))
    assert (np.abs(np.diff(elevations)) > 0.1).sum() == 15


def test_local_shapes_and_groups():
    points, neighbours = RNG.normal(50, [1, 0.5, 0.1], (90, 3)), RNG.integers(0, 100, (90, 8))
    neighbours[:, 0] = np.arange(90)
    for shape, row in zip(local_shapes(points, neighbours), neighbours, strict=True):
        near = points[row[row < 90]]
        values, vectors = np.linalg.eigh(np.cov(near.T, bias=True))
        assert np.allclose(
            [*shape[MEAN], *shape[SPREAD], shape[COUNT]], [*near.mean(axis=0), *values, len(near)], atol=1e-7
        )
        assert abs(shape[NORMAL] @ vectors[:, 0]) == pytest.approx(1, abs=1e-5)
    kinds, axes = RNG.integers(0, 2, 90), np.eye(3)[RNG.integers(0, 3, 90)]
    links = [(a, b) for a in range(90) for b in neighbours[a] if b < 90 and kinds[a] == kinds[b] and axes[a] @ axes[b]]
    expected = connected_components(coo_array((np.ones(len(links)), np.transpose(links)), (90, 90)))[1]
    assert np.array_equal(
        np.unique(connect(neighbours, kinds, axes, np.full(2, 0.5)), return_inverse=True)[1], expected
    )


@pytest.mark.parametrize(
    ("size", "spacing", "reach"), [(0, 1, 2), (5, 1, 30), (400, 0.05, 3), (400, 1, 3), (400, 50, 1)]
)
def test_neighbours_are_the_nearest(size, spacing, reach):
    points, queries = RNG.normal(0, [8, 8, 1], (size, 3)), RNG.normal(0, [12, 12, 1], (200, 3))
    queries[0] = np.nan
    distances = np.hstack([np.linalg.norm(queries[:, None] - points, axis=2), np.full((200, 9), np.inf)])
    expected = np.where(np.sort(distances)[:, :9] < reach, np.argsort(distances)[:, :9], size)
    assert np.array_equal(Neighbours(points, spacing).nearest(queries, 9, reach), expected)


@pytest.mark.parametrize("kind", range(4))
def test_matched_features_cost_their_distances(kind):
    ours, theirs = RNG.random((2, 40, correspondences.FEATURE_ROW))
    points, nearest, rotation = RNG.random((40, 3)), RNG.integers(0, 50, 40), rotation_exp(np.array([0.1, 0.2, 0.0]))
    frames, others = (np.array([rotation_exp(each) for each in RNG.normal(0, 0.3, (40, 3))]) for _ in range(2))
    ours[:, correspondences.AXIS : correspondences.SPREAD], ours[:, correspondences.KIND] = (
        np.hstack([frames[:, 0], frames[:, 2]]),
        kind,
    )
    theirs[:, correspondences.AXIS : correspondences.MAJOR] = others[:, 0]
    matches, sources, likeness = correspondences.planes_of_matches(ours, points, rotation, theirs, nearest)
    residuals = np.einsum("ij,ij->i", matches[:, :3], points[sources]) - matches[:, MATCH_OFFSET]
    expected = np.zeros(40)
    for index in np.flatnonzero(nearest < 40):
        other, frame = theirs[nearest[index]], frames[index] @ rotation.T
        apart, axes = points[index] - other[:3], np.array([frame[0], others[nearest[index], 0]])
        variance = ours[index, correspondences.VARIANCE] + other[correspondences.VARIANCE] + 0.02**2 * apart @ apart
        if kind == POINT:
            expected[index] = (
                (frame @ apart) ** 2 / (variance + 2 * ours[index, correspondences.SPREAD : correspondences.VARIANCE])
            ).sum()
        elif (cosine := abs(axes[0] @ axes[1])) > 0.85:
            expected[index] = ((np.cross(axes, apart) if kind == LINE else axes @ apart) ** 2).sum() / (2 * variance)
            assert np.allclose(likeness[sources == index], cosine)
    assert np.count_nonzero(expected) > 10
    assert np.allclose(np.bincount(sources, residuals**2 / matches[:, MATCH_VARIANCE], 40), expected)


def test_consistency_is_the_largest_share_that_goes_to_one_group():
    ours, theirs = RNG.integers(0, 30, 200), RNG.integers(0, 4, 200) << 30
    expected = [np.unique(theirs[ours == group], return_counts=True)[1].max() / (ours == group).sum() for group in ours]
    assert np.allclose(correspondences.consistency(ours, theirs), expected)

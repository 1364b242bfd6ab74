"""Each kernel against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from loopline_loops.kernels.clouds import place_points, take_points
from loopline_loops.kernels.consensus import slide_along_wall, stab_intervals, vote_at_yaw
from loopline_loops.kernels.keypoints import describe_keypoints, nearest_rows
from loopline_loops.kernels.polar import column_distances, polar_maxima
from loopline_loops.recognition.prefix_index import PrefixIndex
from loopline_shared.geometry.se3 import UP, make_pose, rotation_exp, transform

seeds = st.integers(0, 10**6)


@given(seeds, st.integers(0, 70))
def test_placing_and_taking_points(seed, count):
    rng = np.random.default_rng(seed)
    points, chosen = rng.uniform(-50, 50, (count, 3)).astype(np.float32), rng.permutation(count)[: count // 2]
    pose = make_pose(rotation_exp(rng.normal(size=3)), rng.normal(size=3)).astype(np.float32)
    placed, ranges = np.empty_like(points), np.empty(count, np.float32)
    place_points(points, pose, placed, ranges)
    assert np.allclose(placed, transform(pose, points), atol=1e-4)
    assert np.allclose(ranges, np.linalg.norm(points, axis=1))
    assert np.array_equal(take_points(points, chosen), points[chosen])


def test_polar_maxima():
    rng, plain = np.random.default_rng(0), np.zeros((40, 60), np.float32)
    points, values = rng.uniform(-50, 50, (3000, 3)).astype(np.float32), rng.random(3000, np.float32)
    x, y = points[:, 0] - 2.0, points[:, 1] + 1.0
    np.maximum.at(
        plain, ((np.hypot(x, y) / 2).astype(int), (np.degrees(np.arctan2(y, x)) // 6 + 30).astype(int)), values
    )
    assert np.array_equal(polar_maxima(points, values, 2.0, -1.0, 40.0), plain[:20])


@given(seeds)
def test_column_distances(seed):
    rng = np.random.default_rng(seed)
    old, new = (rng.integers(1, 255, (2, 20, 60)) * (rng.random((2, 1, 60)) < 0.8)).astype(np.uint8)

    def plain(a, b):
        both = a.any(axis=0) & b.any(axis=0)
        a, b = a[:, both].astype(float), b[:, both].astype(float)
        return 1 - ((a * b).sum(axis=0) / np.linalg.norm(a, axis=0) / np.linalg.norm(b, axis=0)).mean()

    assert np.allclose(
        column_distances(old, new), [plain(np.roll(old, -shift, 1), new) for shift in range(60)], atol=1e-5
    )


def test_keypoint_descriptors():
    cloud = np.random.default_rng(0).uniform(-6, 6, (2000, 3)).astype(np.float32)
    cloud = cloud[cloud[:, 0].argsort()]
    away = cloud - cloud[900]
    counts = np.histogram2d(np.hypot(*away[:, :2].T), away[:, 2], (6, 5), ((0, 4), (-2, 2)))[0].ravel()
    assert np.allclose(
        describe_keypoints(cloud[900:901], cloud, 4.0)[0, :30], np.sqrt(counts / counts.sum()), atol=1e-6
    )


@given(seeds)
def test_nearest_rows(seed):
    distances = np.random.default_rng(seed).permutation(240).reshape(6, 40).astype(np.float32)
    assert np.array_equal(nearest_rows(distances, 4), distances.argsort(axis=1)[:, :4])


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 8)), min_size=1, max_size=30))
def test_interval_stabbing(intervals):
    starts, lengths = np.array(intervals, float).T
    count, where = stab_intervals(starts.copy(), starts + lengths)
    stabbed = [((starts <= at) & (at <= starts + lengths)).sum() for at in (where, *starts)]
    assert count == stabbed[0] == max(stabbed)


def test_a_motion_is_found_among_nine_wrong_pairs_in_ten():
    rng, motion = np.random.default_rng(0), make_pose(rotation_exp(UP * 0.7), (4, -3, 0))
    new, old = rng.uniform(-20, 20, (2, 500, 3))
    old[:50] = transform(motion, new[:50])
    normal = motion[:3, 0]
    by_wall = slide_along_wall(
        old, new, np.array([*normal[:2], 6 + normal @ motion[:3, 3]]), np.array([1.0, 0, 6]), 0.1
    )
    assert by_wall == pytest.approx([50, 0.7, 4, -3], abs=1e-6)
    assert vote_at_yaw(old, new, 0.7, 0.5)[2:] == pytest.approx([4, -3], abs=0.5)


@given(seeds, st.integers(0, 900))
def test_the_index_is_exact_over_any_prefix(seed, first):
    vectors, index = np.random.default_rng(seed).normal(size=(901, 4)), PrefixIndex()
    for vector in vectors:
        index.append(vector)
    distances = np.linalg.norm(vectors[:first] - vectors[-1], axis=1)
    assert index.nearest(vectors[-1], 5, first, 0.9) == [at for at in distances.argsort()[:5] if distances[at] < 0.9]
    assert index.nearest_to_each(vectors[:3], 5, first) == [index.nearest(each, 5, first) for each in vectors[:3]]

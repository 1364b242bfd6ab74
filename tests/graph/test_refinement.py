"""The parts of the plane bundle adjustment, against plain NumPy."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from support.records import keyframe

from loopline_graph.solving.banded import BandedSystem
from loopline_graph.solving.plane_points import PlanePoints, sort_stably
from loopline_graph.solving.refinement import refine
from loopline_shared.geometry.se3 import invert, make_pose, rotation_exp, transform
from loopline_shared.messages import Cloud
from loopline_shared.pointcloud.cell_planes import cells_of, fit_cell_planes
from loopline_shared.store.keyframe_log import KeyframeLog

seeds = st.integers(0, 10**6)


@given(st.lists(st.integers(0, 3) | st.integers(0, 2**63 - 1)))
def test_the_sort_is_stable_for_keys_of_any_size(keys):
    rising, order = sort_stably(np.array(keys, np.int64))
    assert (rising.tolist(), order.tolist()) == (sorted(keys), sorted(range(len(keys)), key=keys.__getitem__))


@settings(max_examples=20)
@given(seeds, st.sampled_from([0.0, -40.0, 5e6]))
def test_points_fall_into_the_cells_of_the_map_anywhere(seed, offset):
    rng = np.random.default_rng(seed)
    poses = np.array([make_pose(rotation_exp(rng.normal(size=3)), offset + rng.normal(size=3)) for _ in range(4)])
    clouds = [rng.uniform(-3, 3, (count, 3)).astype(np.float32) for count in (200, 0, 100, 1)]
    points = np.concatenate([transform(pose, cloud) for pose, cloud in zip(poses, clouds, strict=True)])
    plain = fit_cell_planes(points, cells_of(points, 2.0))
    chosen = rng.permutation(len(plain.counts))[:20]
    planes, _ = PlanePoints.by_cell([cloud.T for cloud in clouds], poses, 2.0).of_planes(chosen).fit(poses[:, :3, 3])
    assert np.array_equal(planes.counts, plain.counts[chosen])
    assert np.allclose(planes.centres, plain.centres[chosen], rtol=0, atol=1e-5)
    assert np.allclose(planes.variances, plain.variances[chosen], atol=1e-5)


@given(seeds, st.integers(1, 15))
def test_the_banded_system_solves_as_a_dense_one(seed, count):
    rng = np.random.default_rng(seed)
    cliques = [*np.arange(count)[:, None], *(rng.permutation(count)[: rng.integers(1, 5)] for _ in range(count // 2))]
    system, hessian, gradient = BandedSystem(count, cliques), np.zeros((6 * count, 6 * count)), np.zeros(6 * count)
    for clique in cliques:
        at = (6 * clique[:, None] + np.arange(6)).ravel()
        rows, part = rng.normal(size=(40, len(at))), rng.normal(size=len(at))
        system.add(clique, rows.T @ rows, part)
        hessian[np.ix_(at, at)] += rows.T @ rows
        gradient[at] += part
    assert np.allclose(system.solve().ravel(), -np.linalg.solve(hessian, gradient))


def test_a_displaced_keyframe_returns_to_the_walls_of_a_room():
    rng, truth = (
        np.random.default_rng(0),
        [make_pose(rotation_exp(np.array([0, 0, x])), (x / 4, 0, 0)) for x in range(4)],
    )
    walls = rng.uniform(-1, 1, (4, 4000, 3))
    walls *= 1.25 / np.abs(walls).max(axis=2, keepdims=True)
    clouds = [
        Cloud(transform(invert(pose), each).astype(np.float32), None) for pose, each in zip(truth, walls, strict=True)
    ]
    loose = [keyframe(at, pose).model_copy(update={"motion_covariance": np.eye(6)}) for at, pose in enumerate(truth)]
    poses, clouds[3] = np.array(truth), None
    poses[1] = poses[1] @ make_pose(rotation_exp(np.array([0.002, -0.001, 0.002])), (0.02, -0.02, 0.01))
    is_fixed = np.array([True, False, False, False])
    refined = refine(KeyframeLog(loose), poses, [0, 1, 2, 3], lambda nodes: [clouds[at] for at in nodes], is_fixed)
    assert np.allclose(refined[:3], truth[:3], atol=0.005)  # one step, from 0.02
    assert refine(KeyframeLog(loose), poses, [0, 1, 2, 3], lambda nodes: [None] * len(nodes), is_fixed) is None

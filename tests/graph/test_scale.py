"""Graphs that are long, that have many robots, or whose odometry is worse than it says."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.city import City, drive, laps, long_way, noisy_loop, true_searches, way
from support.records import keyframe
from support.slam import Records, ate, optimise

from loopline_graph.optimizer import Optimizer
from loopline_graph.solving import solver, windows
from loopline_graph.submaps.removal import fold_keyframes
from loopline_graph.submaps.topology import shortest_path
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.geodesy import frame_at, to_geodetic, to_local
from loopline_shared.geometry.se3 import UP, from_rows, invert, make_pose, rotation_exp, to_row
from loopline_shared.geometry.uncertain_pose import UncertainPose
from loopline_shared.messages import Fix, Georeference, LoopSearch
from loopline_shared.relocalization.drift import pose_error

NO_REFINING = Settings().changed({"graph.refine": False})
RING = way([(0, 0), (500, 0), (500, 500), (0, 500), (0, 0), (300, 0)], 2.5)  # a lap is 800 keyframes


def solved(keyframes, truth, settings=NO_REFINING, **options):
    keyframes = list(keyframes)
    return optimise(keyframes, true_searches(keyframes, truth, **options), settings)


def with_loops(keyframes, loops=(), beyond_drift=()):
    def ending_at(node, found):
        return [loop for loop in found if loop.node_b == node]

    searches = [
        LoopSearch(
            **each.ids, node=node, loops=ending_at(node, loops), refusals=[], beyond_drift=ending_at(node, beyond_drift)
        )
        for node, each in enumerate(keyframes)
    ]
    return optimise(keyframes, searches, NO_REFINING)


def test_loops_close_thirty_kilometres_out_where_cholesky_fails(monkeypatch):
    truth = way([(0, 0), (30_000, 0), (30_000, 200), (29_700, 200), (29_700, 0), (30_000, 0)], 10.0)
    keyframes = [each.model_copy(update={"up": None}) for each in drive(truth)]
    optimizer, _ = solved(keyframes, truth)
    assert (optimizer.warnings, optimizer.graph.rejected, len(optimizer.graph.loops)) == ([], {}, 15)
    monkeypatch.setattr(solver, "SOLVER", replace(solver.SOLVER, factorization="MULTIFRONTAL_CHOLESKY"))
    assert "solver failed" in solved(keyframes, truth)[0].warnings[0]


def test_the_work_for_a_keyframe_and_for_a_short_run_does_not_grow_with_the_map():
    truth = way(long_way(30), 2.0)[:7000]
    keyframes, again = list(drive(truth, bias=2e-6)), list(drive(truth[3000:3100], run="again"))
    optimizer, work = Optimizer(NO_REFINING), []
    optimizer.receive(
        keyframes + again, true_searches(keyframes + again, np.concatenate([truth, truth[3000:3100]]), 0.05)
    )
    for count in (1000, 3000, 3000):
        before = optimizer.graph.solver.solved
        assert all(optimizer.advance() for _ in range(count))
        work.append((optimizer.graph.solver.solved - before) / count)
    assert work[2] < 1.5 * work[1]
    optimizer.refine(Records([]).clouds, optimizer.graph.solve_batch())
    assert {each.loop.found_by for each in optimizer.graph.loops.values()} == {"test"}
    assert all(optimizer.advance() for _ in again)
    assert len(optimizer.graph.head.groups) == 1
    assert len(optimizer.graph.solve_batch()[0]) < 0.65 * len(optimizer.graph.submaps)


def test_fifty_robots_that_take_turns_all_join():
    truths = [way([(20 * robot, 0), (20 * robot + 45, 0)]) for robot in range(50)]
    drives = [list(drive(truth, robot=f"r{robot}", seed=robot)) for robot, truth in enumerate(truths)]
    keyframes = [each for turn in zip(*drives, strict=True) for each in turn]
    truth, rng = np.stack(truths, axis=1).reshape(-1, 4, 4), np.random.default_rng(0)
    loops = [
        noisy_loop(truth, (step - 13) * 50 + robot + 1, step * 50 + robot, rng)
        for step in (14, 16, 18)
        for robot in range(49)
    ]
    optimizer, placement = with_loops(keyframes, loops)
    assert {each.frame for each in placement.corrections} == {"map"} and optimizer.graph.rejected == {}
    assert ate(placement.poses, truth) < 3


def test_a_robot_joins_by_loops_with_three_different_runs():
    truth, rng = np.tile(way([(0, 0), (30, 0)]), (4, 1, 1)), np.random.default_rng(0)
    keyframes = [each for robot in "abcd" for each in drive(truth[:20], robot=robot)]
    loops = [noisy_loop(truth, step, first + step, rng) for first in (20, 40) for step in (2, 4, 6)]
    loops += [noisy_loop(truth, first + step, 60 + step, rng) for first, step in ((0, 2), (20, 4), (40, 6))]
    assert len(with_loops(keyframes, loops)[0].graph.head.groups) == 1


@pytest.mark.parametrize(
    ("count", "rivals", "bias", "is_admitted"),
    [(20, 0, 1e-4, True), (5, 0, 1e-4, False), (20, 1, 1e-4, False), (20, 0, 8e-4, False)],
    ids=["long and unique", "short", "not unique", "beyond belief"],
)
def test_a_sequence_overrules_the_drift_gate(count, rivals, bias, is_admitted):
    keyframes, rng = list(drive(RING, bias=bias)), np.random.default_rng(0)
    loops = [noisy_loop(RING, b - 800, b, rng) for b in range(800, 800 + 2 * count, 2)]
    elsewhere = [loop.model_copy(update={"node_a": loop.node_a + 5, "node_b": loop.node_b + 1}) for loop in loops]
    optimizer, placement = with_loops(keyframes, beyond_drift=loops + elsewhere * rivals)
    assert len(optimizer.graph.loops) == count * is_admitted
    assert (ate(placement.poses, RING) < 2) == is_admitted


def test_a_run_learns_its_drift_from_its_first_loop_and_needs_fewer_for_the_next():
    second = way([(300, 0), (300, -500), (800, -500), (800, 0), (300, 0), (300, -100)], 2.5)
    truth, rng = np.concatenate([RING, second]), np.random.default_rng(0)
    keyframes = list(drive(truth, bias=1e-4))
    first = [noisy_loop(truth, b - 800, b, rng) for b in range(800, 840, 2)]
    later = [noisy_loop(truth, b - 800, b, rng) for b in (len(RING) + 810, len(RING) + 812)]
    assert with_loops(keyframes, later)[0].graph.loops == {}
    graph = with_loops(keyframes, later, beyond_drift=first)[0].graph
    assert graph.runs["robot/one"].drift_scale > 2 and graph.rejected == {}


@pytest.mark.parametrize("first_fix", [0, 800], ids=["fixes throughout", "the first fix 16 km out"])
def test_gnss_allows_for_the_curvature_of_the_earth(first_fix):
    home = Georeference(latitude=60.0, longitude=8.0, altitude=100.0)
    places = [to_local(home, 60.0, 8.0 + 0.36 * step / 1000, 100.0) for step in range(1000)]  # 20 km along a parallel
    truth, keyframes = np.array([frame_at(home, place) for place in places]), []
    for index, pose in enumerate(truth):
        longitude, latitude, altitude = to_geodetic(home, pose[:3, 3])
        fix = Fix(
            stamp=(index + 1) * 10**9, latitude=latitude, longitude=longitude, altitude=altitude, sigma=[0.05] * 3
        )
        keyframes.append(keyframe(index, pose, up=UP, cloud=None, fixes=[fix] * (index >= first_fix)))
    _, placement = optimise(keyframes, [], NO_REFINING.changed({"loops.enabled": False}))
    assert truth[-1, 2, 3] < -30
    on_earth = to_geodetic(placement.georeference, placement.poses[:, :3, 3])
    errors = np.abs(on_earth - to_geodetic(home, truth[:, :3, 3])) * [55_800, 111_400, 1]
    assert errors[first_fix:].max() < 0.02 and errors.max() < 1.5
    assert np.degrees(np.abs(placement.poses[:, :3, :3] - truth[:, :3, :3]).max()) < 0.01


def test_folding_a_pass_away_keeps_what_it_measured():
    truth = laps(3, side=100, step=2.5)
    optimizer, placement = solved(drive(truth, drift=3), truth)
    graph, ends = optimizer.graph, np.r_[0:160, 320:480]
    before = placement.poses[ends]
    fold_keyframes(graph, set(range(160, 320)))
    graph.log.remove(range(160, 320))
    assert len(graph.submaps) == 32 and len(shortest_path(graph, 80, 400).submaps) <= 3
    graph.move_rigidly(graph.of_run["robot/one"][16:], make_pose(rotation_exp(UP * 0.01), (1, 0, 0)))
    graph.solver.solve_group(graph.group_of(0))
    assert ate(optimizer.placement().poses, before) < 0.02


def test_a_map_too_large_for_one_window_is_refined_in_several(monkeypatch):
    truth, rng = laps(2), np.random.default_rng(0)
    keyframes = list(drive(truth, City(columns=400), drift=3))
    loops = [noisy_loop(truth, b - 132, b, rng) for b in range(132, 264, 30)]
    searches = [
        LoopSearch(**each.ids, node=node, loops=[loop for loop in loops if loop.node_b == node], refusals=[])
        for node, each in enumerate(keyframes)
    ]
    monkeypatch.setattr(windows, "WINDOWS", replace(windows.WINDOWS, whole_keyframes=100, window_keyframes=90))
    placement = optimise(keyframes, searches)[1]
    gaps = [
        np.linalg.norm(poses[132:, :3, 3] - poses[:132, :3, 3], axis=1).mean()
        for poses in (placement.poses_of(range(264), refined=False), placement.poses)
    ]
    assert gaps[1] < gaps[0] / 2


@given(st.integers(0, 10**6))
def test_uncertain_poses_chain_and_invert_as_their_samples_do(seed):
    rng = np.random.default_rng(seed)
    poses = [make_pose(rotation_exp(rng.normal(0, 1, 3)), rng.normal(0, 20, 3)) for _ in range(2)]
    errors = rng.normal(0, 1e-6, (2, 6))
    uncertain = [UncertainPose(pose, np.outer(error, error)) for pose, error in zip(poses, errors, strict=True)]
    wrong = poses[0] @ make_pose(rotation_exp(errors[0, :3]), errors[0, 3:])
    chained = uncertain[0].then(UncertainPose.exact(poses[1])).inverse()
    error = pose_error(chained.pose, invert(wrong @ poses[1]))
    assert np.allclose(chained.covariance, np.outer(error, error), rtol=0, atol=1e-3 * error @ error)
    fused = UncertainPose(poses[0], np.eye(6)).fused(UncertainPose(wrong, 3 * np.eye(6)))
    assert np.allclose(pose_error(poses[0], fused.pose), errors[0] / 4, atol=1e-10)
    assert np.allclose(fused.covariance, 0.75 * np.eye(6))
    assert np.allclose(from_rows(to_row(np.array(poses))), poses)

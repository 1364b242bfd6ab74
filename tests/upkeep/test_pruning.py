"""What stays of a place that is mapped again and again."""

import gc
from functools import cache

import numpy as np
import pytest
from scipy.spatial import cKDTree
from support.city import HEIGHT, SCANS, City, drive, laps, way
from support.server import Server
from support.slam import ate

from loopline_maps.labelling.changes import ChangeRemoval
from loopline_shared.geometry.se3 import invert, make_pose, transform
from loopline_shared.messages import Problem
from loopline_shared.store.redis.maps import BY_NODE

LAP = laps(1)
STREET = way([(0, 0), (100, 0)])
MAP_FROM_WORLD = invert(LAP[0])
DOUBTED = [Problem(code="degenerate", message="for a while")]


@cache
def day(number):
    return list(drive(LAP, City(day=number), run=f"day{number}", seed=number))


def errors(view, run_id, truth):
    """Of the scans that are keyframes, in metres, with no alignment."""
    poses = view.trajectory([run_id]).poses
    assert len(poses) == 1 + SCANS * (len(truth) - 1)
    return np.linalg.norm(poses[::SCANS, :3, 3] - transform(MAP_FROM_WORLD, truth[:, :3, 3]), axis=1)


def test_four_days_keep_the_newest_and_a_third_of_the_oldest(redis_url):
    server = Server(redis_url)
    counts = [len(server.add(day(number), LAP).log) for number in range(4)]
    view, graph = server.view, server.graph
    assert counts[0] == len(LAP) and counts[1] == counts[2] == counts[3] < 1.4 * len(LAP)
    assert list(view.log.runs) == ["robot/day0", "robot/day3"]
    assert view.log.runs["robot/day3"] == list(range(3 * len(LAP), 4 * len(LAP)))  # a node keeps its number
    assert len(graph.submaps) <= 2 * 14 and max(map(len, graph.incident.values())) < 20
    for part in BY_NODE:
        assert set(map(int, server.store.redis.hkeys(server.records.key(part)))) <= set(view.log.nodes.tolist())
    for number in range(4):
        assert errors(view, f"robot/day{number}", LAP).max() < 0.15
    odometry = view.trajectory(["robot/day1"], optimised=False)
    assert np.allclose(odometry.poses, np.concatenate([each.scan_poses for each in day(1)]), atol=1e-4)
    assert odometry.stamps.tolist() == np.concatenate([each.scan_stamps for each in day(1)]).tolist()
    assert len(view.folded_loops()) + len(view.loops()) > 1.4 * len(LAP)


def test_cars_that_left_leave_the_map_and_those_that_came_enter_it(redis_url):
    server = Server(redis_url)
    server.add(drive(STREET, City(day=0), run="before"), STREET)
    before = cKDTree(server.points())
    server.add(drive(STREET, City(day=1), run="after", seed=1), STREET)
    after = cKDTree(server.points())
    old, new = ({tuple(car) for car in City(day=number).cars(10, 90) if car[1] == 4} for number in (0, 1))

    def counts(tree, cars):
        sides = np.array(sorted(cars)) - (0, 0.9, HEIGHT - 0.15)
        return tree.query_ball_point(sides, 0.5, return_length=True)

    assert old - new and new - old
    assert counts(before, old - new).min() > 20 and counts(after, old - new).max() == 0
    assert counts(before, new - old).max() == 0 and counts(after, new - old).min() > 20
    assert after.n > before.n
    assert server.records.visits() == []


def test_a_visit_leaves_no_clouds_in_memory(redis_url):
    server = Server(redis_url)
    for name in ("first", "second"):
        server.add(drive(STREET[:20], City(), run=name), STREET[:20])
    gc.collect()
    gc.disable()
    try:
        server.points()
        assert not [each for each in gc.get_objects() if type(each) is ChangeRemoval]
    finally:
        gc.enable()


@pytest.mark.parametrize("end", [{"problems": DOUBTED}, {"input_ended": False}], ids=["doubtful", "lost"])
def test_a_run_that_is_not_good_replaces_nothing_and_bends_nothing(redis_url, end):
    server = Server(redis_url, **{"graph.refine": False})
    before, points = server.add(day(0), LAP).poses.copy(), server.points()
    view = server.add(drive(LAP, City(day=1), run="bad", seed=1, bias=1e-4), LAP, **end)
    assert list(view.log.runs) == ["robot/day0"]
    assert np.abs(view.poses - before).max() < 0.01
    assert len(server.points()) == pytest.approx(len(points), rel=0.01)
    assert errors(view, "robot/bad", LAP).max() < 0.2


def test_a_doubtful_run_keeps_its_shape_where_no_good_one_has_been(redis_url):
    server, far = Server(redis_url), way([(0, 0), (400, 0), (400, 200)], 2.5)
    before = server.add(drive(far, run="doubtful", drift=3), far, problems=DOUBTED).poses.copy()
    view = server.add(drive(STREET[:30], City(), run="good"), STREET[:30])
    assert server.graph.runs["robot/doubtful"].is_distrusted
    assert ate(view.poses_of(range(40, len(far))), before[40:]) < 0.02


def test_a_run_whose_own_map_is_blurred_is_not_good(redis_url):
    server, rng = Server(redis_url), np.random.default_rng(0)
    server.add(day(0), LAP)
    city, shaken = City(day=1), []
    for keyframe, pose in zip(day(1), LAP, strict=True):
        cloud = city.cloud(pose @ make_pose(None, [*rng.normal(0, 0.15, 2), 0]), rng)
        shaken.append(keyframe.model_copy(update={"cloud": cloud}))
    view = server.add(shaken, LAP)
    assert list(view.log.runs) == ["robot/day0"]
    assert {problem.code for problem in view.log.records["robot/day1"].problems} == {"blurred_map"}


@pytest.mark.parametrize(
    ("sensor", "changes"),
    [({"azimuths": (60, 120)}, {}), ({"columns": 100}, {}), ({}, {"map.prune": False})],
    ids=["a narrow field", "a sparse sensor", "pruning off"],
)
def test_what_a_later_run_does_not_show_as_well_stays(redis_url, sensor, changes):
    server = Server(redis_url, **changes)
    server.add(drive(STREET, City(), run="first"), STREET)
    assert len(server.add(drive(STREET, City(**sensor), run="second"), STREET).log) == 2 * len(STREET)


def test_a_crossing_cuts_no_hole(redis_url):
    server, crossing = Server(redis_url), way([(0, 0), (50, 0), (50, -50), (100, -50), (100, 50)])
    street = way([(0, 0), (150, 0)])
    server.add(drive(street, City(), run="first"), street)
    kept = server.add(drive(crossing, City(), run="second"), crossing).log.runs["robot/first"]
    assert len(kept) < len(street) and kept[-55:] == list(range(len(street) - 55, len(street)))


def test_a_run_that_a_power_cut_ended_counts_once_the_next_begins(redis_url):
    server = Server(redis_url)
    server.add(day(0), LAP)
    assert len(server.add(day(1), LAP, ends=False).log) == 2 * len(LAP)
    elsewhere = way([(500, 500), (530, 500)])
    assert len(server.add(drive(elsewhere, City(), run="next"), elsewhere).log.runs["robot/day0"]) < len(LAP) / 2


def test_a_pruned_run_may_still_go_on(redis_url):
    server, truth = Server(redis_url), np.concatenate([STREET, way([(100, 0), (130, 0)])])
    late, longer = list(drive(truth, run="late")), way([(0, 0), (115, 0)])
    server.add(late[: len(STREET)], STREET, ends=False)
    assert len(STREET) - 1 not in server.add(drive(longer, City(), run="next"), longer).log
    view = server.add(late[len(STREET) :], truth[len(STREET) :])
    assert errors(view, "robot/late", truth).max() < 0.2


def test_the_oldest_trajectories_expire_and_then_their_runs(redis_url):
    server = Server(redis_url, **{"map.trajectory_scans": SCANS * len(LAP)})
    for number in range(4):
        view = server.add(day(number), LAP)
    assert list(view.log.records) == ["robot/day0", "robot/day2", "robot/day3"]
    assert errors(view, "robot/day2", LAP).max() < 0.15
    assert len(view.trajectory(["robot/day0"]).stamps) < SCANS * len(LAP) / 2
    for part in ("ends", "corrections", "newest"):
        assert server.store.redis.hlen(server.records.key(part)) == 3
    assert server.store.redis.hlen(server.records.key("retired")) == len(view.log.edition.history.ids)


def test_pruned_trajectories_follow_the_map_when_it_moves(redis_url):
    server, elsewhere = Server(redis_url), way([(200, 0), (100, 0), (100, 50)])
    server.add(drive(elsewhere, City(), run="first", robot="other"), elsewhere)
    for number in range(3):
        server.add(day(number), LAP)
    assert "robot/day1" not in server.view.log.runs and server.view.frame_of("robot/day1") != "map"
    bridge = way([(0, 0), (100, 0), (100, 50)])
    view = server.add(drive(bridge, City(), run="bridge"), bridge)
    assert view.frame_of("robot/day1") == "map"
    places = view.trajectory(["robot/day1"]).poses[::SCANS, :3, 3]
    assert np.abs(places - transform(invert(elsewhere[0]), LAP[:, :3, 3])).max() < 0.4


def test_deleting_a_run_heals_the_map(redis_url):
    server = Server(redis_url, **{"map.prune": False})
    alone = server.add(drive(LAP, City(), run="good"), LAP).poses.copy()
    assert ate(server.add(drive(LAP, run="bent", bias=2e-4), LAP).poses[: len(LAP)], alone) > 0.03
    server.records.delete_run("robot/bent")
    view = server.work()
    assert (list(view.log.records), view.loops(), server.records.deletions()) == (["robot/good"], [], {})
    assert ate(view.poses, alone) < 0.005
    assert len(server.add(drive(laps(2), run="bent"), laps(2), ends=False, detects=True).log) == len(LAP)


@pytest.mark.parametrize("deleted", [0, 2], ids=["the first", "the newest"])
def test_a_pruned_map_keeps_its_frame_when_a_run_is_deleted(redis_url, deleted):
    server = Server(redis_url)
    for number in range(3):
        server.add(day(number), LAP)
    server.records.delete_run(f"robot/day{deleted}")
    view = server.work()
    assert list(view.frames()) == ["map"] and len(view.log.records) == 2
    for run_id in view.log.records:
        assert errors(view, run_id, LAP).max() < 0.2

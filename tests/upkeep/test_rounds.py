"""Runs that go on and on, which are kept up in rounds."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support.city import SCANS, City, drive, laps, noisy_loop, way
from support.server import Server
from support.slam import ate

from loopline_graph.follower import MapFollower
from loopline_graph.solving import windows
from loopline_loops.detector import Detector
from loopline_loops.recognition.corrected_poses import NotReady
from loopline_shared.geometry.se3 import invert, transform
from loopline_shared.messages import LoopSearch, OnBoardPlacement, Upload
from loopline_shared.messages.editions import ROUND_NODES
from loopline_shared.messages.wire import to_record
from loopline_shared.store.scan_poses import Span, TooManyPoses

TRUTH = laps(22, step=2.5)  # 80 keyframes each


@cache
def patrol():
    return list(drive(TRUTH, City(columns=200), bias=2e-5))


def test_a_patrol_levels_off_and_keeps_its_whole_trajectory(redis_url):
    server, sizes = Server(redis_url), []
    for first in range(0, 3 * ROUND_NODES, ROUND_NODES):
        part = slice(first, first + ROUND_NODES)
        sizes.append((len(server.add(patrol()[part], TRUTH[part], ends=False).log), len(server.graph.submaps)))
    assert np.all(np.less(sizes[2], 1.1 * np.array(sizes[0]))) and sizes[2][0] < 4 * 80
    view = server.add(patrol()[3 * ROUND_NODES :], TRUTH[3 * ROUND_NODES :])
    whole = view.trajectory(["robot/one"])
    assert whole.stamps.tolist() == np.concatenate([each.scan_stamps for each in patrol()]).tolist()
    assert ate(whole.poses[::SCANS], TRUTH) < 0.05 < 0.5 < ate(np.array([k.odom_from_lidar for k in patrol()]), TRUTH)

    span = Span(int(whole.stamps[101]), int(whole.stamps[-50]), 7)
    part = view.scan_poses(["robot/one"], span).read(server.records)
    assert np.array_equal(part.stamps, whole.stamps[101:-49:7]) and np.allclose(part.poses, whole.poses[101:-49:7])
    with pytest.raises(TooManyPoses):
        view.scan_poses(["robot/one"], span).read(server.records, most=len(part.stamps) - 1)


def test_a_stretch_that_was_tracked_badly_replaces_nothing(redis_url):
    coasting = [each.model_copy(update={"coasting_scans": 1}) for each in patrol()[:ROUND_NODES]]
    assert len(Server(redis_url).add(coasting, TRUTH[:ROUND_NODES], ends=False).log) == ROUND_NODES


def test_replicas_and_restarts_change_nothing_across_editions(redis_url):
    results, count = [], ROUND_NODES + 120
    for options in ({}, {"replicas": 3, "restarts": True}):
        server = Server(redis_url, **options)
        view = server.add(patrol()[:count], TRUTH[:count], detects=True)
        searches = server.records.searches(view.log.nodes.tolist())
        poses = server.follower.optimizer.placement().poses
        results.append((view.log.nodes.tolist(), [to_record(each) for each in searches], poses))
        assert len(view.log) < count / 1.5 and all(each.loops for each in searches[-100::2])
        server.store.redis.flushall()
    assert results[0][:2] == results[1][:2]
    assert np.allclose(results[0][2], results[1][2], rtol=0, atol=1e-6)


def test_a_detector_waits_for_the_edition_of_its_round(redis_url):
    server, keyframes = Server(redis_url), [each.without_cloud() for each in patrol()[: ROUND_NODES + 1]]
    server.add(keyframes[: ROUND_NODES - 1], TRUTH[: ROUND_NODES - 1], ends=False)
    server.store.write([Upload(batch=0, keyframes=keyframes[ROUND_NODES - 1 :], ends=[])])
    detector = Detector(server.settings.loops, server.records)
    stale = detector.search(ROUND_NODES - 1)
    with pytest.raises(NotReady):
        detector.search(ROUND_NODES)
    server.records.add_search(stale, detector.edition)
    server.follower.step(server.records.counts())
    assert not server.records.add_search(stale.model_copy(update={"node": ROUND_NODES}), detector.edition)
    assert server.records.add_search(detector.search(ROUND_NODES), detector.edition)


def test_a_restart_reads_no_keyframe_that_the_checkpoint_covers(redis_url, monkeypatch):
    server = Server(redis_url)
    server.add([each.without_cloud() for each in patrol()[:600]], TRUTH[:600], ends=False)
    read, headers = [], server.records.headers
    monkeypatch.setattr(server.records, "headers", lambda nodes: read.extend(nodes) or headers(nodes))
    follower = MapFollower(server.settings, server.records)
    while follower.step(server.records.counts()):
        pass
    assert follower.optimizer.graph.log.end == 600 and min(read) >= ROUND_NODES - 1
    assert np.allclose(follower.optimizer.placement().poses, server.follower.optimizer.placement().poses, atol=1e-9)


def test_refinement_shows_that_it_is_alive(redis_url):
    server, signs = Server(redis_url), []
    server.follower = MapFollower(
        server.settings, server.records, lambda: signs.append(server.records.edition_number())
    )
    server.add(patrol()[:100], TRUTH[:100])
    assert signs == [0]


def test_a_large_map_is_refined_round_by_round_so_that_the_end_has_little_left(redis_url, monkeypatch):
    monkeypatch.setattr(windows, "WINDOWS", replace(windows.WINDOWS, whole_keyframes=100))
    truth = np.concatenate([laps(1), way([(0, 0), (600, 0)])])
    server, keyframes = Server(redis_url), list(drive(truth, City(), drift=3))
    server.add(keyframes[:-1], truth[:-1], ends=False)
    assert server.graph.submap_of(140).refinements is not None and server.graph.submap_of(400).refinements is None
    monkeypatch.setattr(windows, "_refine_window", None)
    assert server.add(keyframes[-1:], truth[-1:]).solution.is_settled


def test_localizing_adds_nothing_lasting_but_its_trajectory(redis_url):
    server = Server(redis_url)
    mapped = server.add(patrol()[:80], TRUTH[:80]).poses.copy()
    revision, guest = server.view.solution.revision, {"robot": "guest", "is_guest": True, "cloud": None}
    keyframes = [each.model_copy(update=guest) for each in patrol()[:1100]]
    server.store.write([Upload(batch=0, keyframes=keyframes, ends=[])])
    truth, rng = np.concatenate([TRUTH[:80], TRUTH]), np.random.default_rng(0)
    for node, keyframe in enumerate(keyframes, 80):
        match = noisy_loop(truth, node % 80, node, rng)
        server.records.add_search(LoopSearch(**keyframe.ids, node=node, loops=[match], refusals=[]))
    view = server.work()
    assert len(view.log) < 80 + 250 and view.solution.revision == revision and np.array_equal(view.poses[:80], mapped)
    places = view.trajectory(["guest/one"]).poses[::SCANS, :3, 3]
    assert np.abs(places - transform(invert(TRUTH[0]), TRUTH[:1100, :3, 3])).max() < 0.25


def test_a_robot_that_localizes_on_board_leaves_its_last_poses_and_one_cloud_of_each_change(redis_url):
    server = Server(redis_url, **{"loops.enabled": False, "map.localized_scans": 1000})
    server.add(patrol()[:80], TRUTH[:80])
    keyframes = []
    for each, truth in zip(patrol()[:1100], TRUTH, strict=False):
        map_from_odom = invert(TRUTH[0]) @ truth @ invert(each.odom_from_lidar)
        is_changed = np.linalg.norm(truth[:3, 3] - TRUTH[20, :3, 3]) < 1 and each.index < 800
        placement = OnBoardPlacement(map_from_odom=map_from_odom, is_localized=True, change=0.5 if is_changed else None)
        fields = {
            "robot": "guest",
            "is_guest": True,
            "placement": placement,
            "cloud": each.cloud if is_changed else None,
        }
        keyframes.append(each.model_copy(update=fields))
    view = server.add(keyframes, TRUTH[:1100], ends=False)
    old = [node for node in view.log.runs["guest/one"] if node < 900]
    assert sum(bool(each.cloud) for each in keyframes[:800]) > 5 and 1 <= len(old) <= 2
    assert all(server.records.clouds(old))
    assert view.log.edition.history.scans.sum() <= 1000
    places = view.trajectory(["guest/one"]).poses[::-SCANS, :3, 3][:200]
    assert np.allclose(places, transform(invert(TRUTH[0]), TRUTH[1099:899:-1, :3, 3]), atol=1e-3)

"""Finding loops after more drift than usual, and by poses that earlier loops have corrected."""

from functools import cache

import numpy as np
from support.city import City, drive, way
from support.server import Server
from support.slam import ate, loop_errors, optimise, search_all

from loopline_shared.config.settings import Settings
from loopline_shared.messages.backend import BY_RADIUS

RING = way([(0, 0), (400, 0), (400, 400), (0, 400), (0, 0), (200, 0)], 3.0)
LAP = 4 * 133


@cache
def drifting():
    """Only the street that is driven twice has clouds."""
    city, rng = City(), np.random.default_rng(0)
    return [
        each.model_copy(update={"cloud": city.cloud(pose, rng)}) if pose[1, 3] == 0 and pose[0, 3] < 210 else each
        for each, pose in zip(drive(RING, bias=1.2e-4), RING, strict=True)
    ]


def test_a_long_sequence_closes_a_loop_that_the_gate_refuses_and_the_radius_then_follows_it():
    searches = search_all(drifting())
    found = [loop for search in searches for loop in search.beyond_drift]
    assert not any(search.loops for search in searches) and len(found) > 25
    assert (loop_errors(searches, RING) < [0.3, np.radians(0.5)]).all()
    assert {loop.found_by for loop in found[-15:]} == {BY_RADIUS} != {found[0].found_by}
    optimizer, placement = optimise(drifting(), searches, Settings().changed({"graph.refine": False}))
    assert optimizer.graph.rejected == {}
    assert ate(placement.poses, RING) < ate(np.array([each.odom_from_lidar for each in drifting()]), RING) / 5


def test_the_editions_poses_find_another_run_where_appearance_cannot(redis_url):
    server, city = Server(redis_url, **{"loops.descriptor": "none"}), City()
    first, second = way([(0, 0), (50, 0), (50, 50), (100, 50)]), way([(0, 0), (100, 0), (100, 50), (50, 50)])
    server.add(drive(first, city, run="first"), first)
    keyframes = list(drive(second, city, run="second", robot="other", seed=1))
    server.add(keyframes[:60], second[:60], ends=False)
    server.records.veto("0-0")  # any change makes an edition
    server.work()
    server.store.redis.delete(server.records.key("searches"))
    server.add(keyframes[60:], second[60:], ends=False, detects=True)
    searches = server.records.searches(range(len(first) + 60, len(first) + len(second)))
    assert len(errors := loop_errors(searches, server.truth)) >= 12 and (errors < [0.1, 0.01]).all()

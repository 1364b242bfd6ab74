"""Checks the store and its work queue against a real server."""

import asyncio
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from support.processes import wait_for
from support.records import keyframe

from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import make_pose
from loopline_shared.messages import Correction, LivePose, LoopSearch, PoseBlock, Solution, Upload
from loopline_shared.store.changes import Changes
from loopline_shared.store.columns import NO_BLOCKS
from loopline_shared.store.map_view import MapView
from loopline_shared.store.redis import Store, WorkQueue, work
from loopline_shared.store.redis.current_poses import CurrentPoses


def upload(store, *keyframes):
    store.write([Upload(batch=0, keyframes=list(keyframes), ends=[])])


def test_a_repeated_upload_doubles_nothing(redis_url):
    store = Store(redis_url)
    upload(store, keyframe(0), keyframe(1))
    upload(store, keyframe(0, robot="other"), keyframe(1), keyframe(2).without_cloud())
    records = store.map("default")
    assert [(each.robot, each.index) for each in records.keyframes(0, 10)] == [
        ("robot", 0),
        ("robot", 1),
        ("other", 0),
        ("robot", 2),
    ]
    assert np.array_equal(records.clouds([1])[0].points, keyframe(1).cloud.unpack().points)
    assert records.clouds([3]) == [None]
    assert store.durability_warnings() == []


def test_consumers_share_the_work_and_claim_a_dead_ones(redis_url, monkeypatch):
    store = Store(redis_url)
    upload(store, *map(keyframe, range(10)))
    lost = [job.node for job in WorkQueue(store, "dead").take(1)]
    alive, done = WorkQueue(store, "alive"), []

    def work_a_little():
        for job in alive.take(0.01):
            done.append(job.node)
            for _ in range(2):
                job.map.add_search(LoopSearch(**keyframe(0).ids, node=job.node, loops=[], refusals=[]))
        return len(done)

    wait_for(lambda: work_a_little() == 10 - len(lost))
    assert not set(done) & set(lost)
    monkeypatch.setattr(work, "WORK_QUEUE", replace(work.WORK_QUEUE, abandoned_ms=0))
    wait_for(lambda: work_a_little() == 10)
    assert [search.node for search in store.map("default").searches(range(10))] == list(range(10))
    assert store.redis.xlen(store.map("default").key("work")) == 0


def test_jobs_gather_only_once_the_queue_is_drained(redis_url, monkeypatch):
    store, pauses = Store(redis_url), []
    monkeypatch.setattr(work, "time", SimpleNamespace(monotonic=lambda: 0.0, sleep=pauses.append))
    upload(store, *map(keyframe, range(work.WORK_QUEUE.batch + 1)))
    queue = WorkQueue(store, "alone")
    assert [len(queue.take(0.01)) for _ in range(3)] == [work.WORK_QUEUE.batch, 1, 0]
    assert pauses == [0, 0, 0.01]


def test_a_view_places_new_keyframes_by_the_correction(redis_url):
    store = Store(redis_url)
    records, lifted = store.map("default"), make_pose(None, (0, 0, 5))
    upload(store, keyframe(0), keyframe(1))
    view = MapView(records).refresh()
    solution = Solution(map="default", version=1, nodes=1, vetoes=0, ended_runs=0, blocks=[[0, 1]], rejected={})
    block = PoseBlock(map="default", first_node=0, nodes=[0], map_from_lidar=[lifted])
    records.publish(Changes(solution, {0: block}, [Correction(**keyframe(0).ids, map_from_odom=lifted)]))
    assert view.refresh().trajectory(["robot/one"]).poses[:, :3, 3].tolist() == [[0, 0, 5], [1, 0, 5]]


def current_pose(url, map_name, robot):
    async def find():
        poses = CurrentPoses(url)
        found = await poses.find(map_name, robot)
        await poses.close()
        return found

    return asyncio.run(find())


def test_the_current_pose_comes_with_its_own_runs_correction(redis_url):
    store, lifted = Store(redis_url), make_pose(None, (0, 0, 5))

    def report(**ids):
        state = {"odom_from_lidar": np.eye(4), "covariance": np.eye(6), "velocity": np.zeros(3), "tracking": "good"}
        store.write(poses=[LivePose(**keyframe(0).ids | ids, stamp=1, **state)])

    assert current_pose(redis_url, None, None) is None
    report()
    solution = Solution(map="default", version=1, nodes=0, vetoes=0, ended_runs=0, blocks=NO_BLOCKS, rejected={})
    store.map("default").publish(Changes(solution, {}, [Correction(**keyframe(0).ids, map_from_odom=lifted)]))
    assert np.array_equal(current_pose(redis_url, None, None)[1].map_from_odom, lifted)
    report(run="two")
    assert current_pose(redis_url, None, None)[1] is None
    report(robot="other")
    assert current_pose(redis_url, None, None) is current_pose(redis_url, None, "nobody") is None
    assert current_pose(redis_url, None, "other")[0].robot == "other"
    report(map="annex")
    assert current_pose(redis_url, None, "robot") is None
    assert current_pose(redis_url, "annex", None)[0].map == "annex"


def test_a_careless_server_and_a_newer_format_are_named(redis_url):
    store = Store(redis_url)
    store.redis.config_set("appendfsync", "everysec")
    assert "appendfsync everysec" in store.durability_warnings()[0]
    store.redis.set("loopline:format", 3)
    with pytest.raises(InputError, match="format 3"):
        store.check_format()

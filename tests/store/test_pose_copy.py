"""A gateway's copy of the current poses answers while Redis is busy, and says what Redis would say."""

import asyncio
import os
import signal
from dataclasses import replace

import numpy as np
import pytest
from fastapi.testclient import TestClient
from support.records import keyframe

from loopline_gateway.app import make_app
from loopline_gateway.backend import Backend
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.se3 import make_pose
from loopline_shared.messages import Correction, LivePose, Solution, Upload
from loopline_shared.messages.wire import to_record
from loopline_shared.store.changes import Changes
from loopline_shared.store.columns import NO_BLOCKS
from loopline_shared.store.redis import Store, StoreUnavailable, current_poses, pose_news
from loopline_shared.store.redis.current_poses import CurrentPoses
from loopline_shared.store.redis.images.catalog import delete_map
from loopline_shared.store.redis.images.snapshots import make_snapshot, restore_snapshot
from loopline_shared.store.thresholds import POSE_COPY


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    """Nothing lapses by itself, so only news can change an answer."""
    for module in (pose_news, current_poses):
        monkeypatch.setattr(
            module, "POSE_COPY", replace(POSE_COPY, trusted_seconds=600, unused_seconds=600, silent_seconds=600)
        )


def report(store, stamp=1, **ids):
    state = {"odom_from_lidar": np.eye(4), "covariance": np.eye(6), "velocity": np.zeros(3), "tracking": "good"}
    store.write(poses=[LivePose(**keyframe(0).ids | ids, stamp=stamp, **state)])


def correct(store, height, **ids):
    ids = keyframe(0).ids | ids
    solution = Solution(map=ids["map"], version=1, nodes=0, vetoes=0, ended_runs=0, blocks=NO_BLOCKS, rejected={})
    correction = Correction(**ids, map_from_odom=make_pose(None, (0, 0, height)))
    store.map(ids["map"]).publish(Changes(solution, {}, [correction]))


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.001)


def following(url, steps):
    """Runs `steps(store, poses)` once the copy has a robot's pose."""

    async def run():
        store, poses = Store(url), CurrentPoses(url)
        try:
            await poses.find(None, None)
            await until(lambda: report(store) or poses._copy.find(None, None))
            await steps(store, poses)
        finally:
            await poses.close()

    asyncio.run(run())


async def catch_up(store, poses):
    """Waits until the copy has heard all that was announced."""
    heard, hear, mark = [], poses._copy.hear, pose_news.announcing_corrections(store.redis, "~", {})
    poses._copy.hear = lambda news: (hear(news), heard.append(news))
    store.redis.execute_command(*mark)
    await until(lambda: mark[-1] in heard)
    del poses._copy.hear


def test_a_pose_is_answered_while_redis_stands_still_but_not_for_long(redis_url, monkeypatch):
    async def steps(store, poses):
        report(store, stamp=2)
        await catch_up(store, poses)
        os.kill(pid := store.redis.info("server")["process_id"], signal.SIGSTOP)
        try:
            assert (await asyncio.wait_for(poses.find(None, None), 5))[0].stamp == 2
            monkeypatch.setattr(pose_news, "POSE_COPY", replace(POSE_COPY, trusted_seconds=0))
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(poses.find(None, None), 0.05)
        finally:
            os.kill(pid, signal.SIGCONT)

    following(redis_url, steps)


def test_the_copy_agrees_with_the_store_after_any_change(redis_url):
    async def steps(store, poses):
        store.write([Upload(batch=0, keyframes=[keyframe(0)], ends=[])])
        make_snapshot(store, "default", "first")
        rng, from_copy = np.random.default_rng(0), 0
        changes = [
            *[lambda ids: report(store, int(rng.integers(1000)), **ids)] * 3,
            *[lambda ids: correct(store, rng.random(), **ids)] * 2,
            lambda ids: store.map(ids["map"]).forget_live_poses(),
            lambda ids: delete_map(store, ids["map"]),
            lambda ids: restore_snapshot(store, "default", "first"),
        ]
        for _ in range(120):
            names = {"map": ("default", "annex"), "robot": ("robot", "other"), "run": ("one", "two")}
            rng.choice(changes)({key: str(rng.choice(each, p=[0.8, 0.2])) for key, each in names.items()})
            await catch_up(store, poses)
            for asked in ((each, robot) for each in (None, *names["map"]) for robot in (None, *names["robot"])):
                if copied := poses._copy.find(*asked):
                    stored, from_copy = await poses._read(*asked), from_copy + 1
                    assert [each and to_record(each) for each in copied] == [
                        each and to_record(each) for each in stored
                    ]
        assert from_copy > 100

    following(redis_url, steps)


def test_the_copy_goes_with_its_connection(redis_url):
    async def steps(store, poses):
        os.kill(store.redis.info("server")["process_id"], signal.SIGKILL)
        await until(lambda: not poses._copy.find(None, None))
        with pytest.raises(StoreUnavailable):
            await poses.find(None, None)

    following(redis_url, steps)


def test_another_database_of_the_same_redis_is_not_heard(redis_url):
    async def steps(store, poses):
        report(Store(f"{redis_url}/1"), stamp=7)
        await catch_up(store, poses)
        assert (await poses.find(None, None))[0].stamp == 1

    following(redis_url, steps)


def test_a_user_without_channels_still_stores_and_reads_poses(redis_url):
    store = Store(redis_url)
    store.redis.execute_command("ACL", "SETUSER", "default", "resetchannels")

    async def run():
        poses = CurrentPoses(redis_url)
        for stamp in (1, 2):
            report(store, stamp)
            correct(store, stamp)
            pose, correction = await poses.find(None, None)
            assert pose.stamp == correction.map_from_odom[2, 3] == stamp
        await poses.close()

    asyncio.run(run())


def test_the_pose_route_skips_only_the_solving_of_parameters(redis_url, monkeypatch):
    store = Store(redis_url)
    report(store)
    report(store, stamp=2 * 10**9, robot="other")
    settings = Settings().changed({"security.read_token": "a-token-for-reading"})
    with TestClient(make_app(Backend(settings, store, CurrentPoses(redis_url), None))) as http:
        monkeypatch.setattr("fastapi.routing.solve_dependencies", None)
        assert http.get("/v1/pose?robot=other").status_code == 401
        http.headers["Authorization"] = "Bearer a-token-for-reading"
        assert http.get("/v1/pose?robot=other&map=default").json()["stamp"] == 2
        assert [http.get(f"/v1/pose{query}").status_code for query in ("", "?robot=x", "?map=x")] == [400, 404, 404]
        assert {each["name"] for each in http.app.openapi()["paths"]["/v1/pose"]["get"]["parameters"]} == {
            "map",
            "robot",
        }

"""The map server writes a replay's messages together, and labels too."""

from dataclasses import replace

import numpy as np
import pytest
from support.city import end_of
from support.records import keyframe

from loopline_maps import service
from loopline_shared.config.settings import Settings
from loopline_shared.messages import Labels, LivePose, Upload
from loopline_shared.runtime import Runtime
from loopline_shared.store.redis import Store
from loopline_shared.transport.channel import Channel


@pytest.mark.parametrize(("path", "waits"), [("a.bag", True), ("ouster://sensor", False), (None, False)])
def test_only_a_replays_pose_waits_for_more_messages(redis_url, monkeypatch, path, waits):
    monkeypatch.setattr(service, "SERVICE", replace(service.SERVICE, poll_seconds=30, replay_batch_seconds=600))
    store, runtime = Store(redis_url), Runtime("maps", Settings().changed({"input.path": path, "input.speed": 0}))
    server = Channel("router", 16).bind("tcp://127.0.0.1:*")
    robot = Channel("dealer", 16).dial(server.socket.last_endpoint.decode())
    state = {"odom_from_lidar": np.eye(4), "covariance": np.eye(6), "velocity": np.zeros(3), "tracking": "good"}
    assert robot.send(LivePose(**keyframe(0).ids, stamp=1, **state), 30)
    receive, timeouts = server.receive_from, []

    def receive_with_an_end_to_come(timeout):
        timeouts.append(timeout)
        if len(timeouts) == 2 and timeout:
            robot.send(Upload(batch=0, keyframes=[keyframe(0)], ends=[end_of(keyframe(0))]), 30)
        return receive(timeout)

    monkeypatch.setattr(server, "receive_from", receive_with_an_end_to_come)
    service._UploadWriter(runtime, store, server, service._RobotTileThread(runtime, store)).step()
    assert store.map("default").robots() == ["robot"] and store.map("default").node_count() == waits
    assert timeouts[-1] == 0
    robot.close()
    server.close()


def test_a_keyframe_that_is_gone_costs_the_others_no_labels(redis_url):
    store = Store(redis_url)
    store.write([Upload(batch=0, keyframes=[keyframe(0), keyframe(1)], ends=[])])
    records = store.map("default")
    labels = [Labels(**keyframe(0).ids, node=node, values=np.full(3, node, np.uint8)) for node in range(3)]
    records.put_labels(*labels, replaces=True)
    assert [each and each.node for each in records.labels(range(3))] == [0, 1, None]
    records.put_labels(*labels[:2], replaces=True)
    assert records.relabelled_count() == 4

"""A replay at full speed spares the server most poses and small uploads, but its end arrives at once and whole."""

from types import SimpleNamespace

import numpy as np
import pytest
from support.linked import MapServer, Robot
from support.records import keyframe

from loopline_odometry.service import _Tracking
from loopline_shared.messages import EndOfRun, LivePose, Rig, Scan

IDS = keyframe(0).ids


class CountingSession:
    """Gives a keyframe and a pose for each scan."""

    localizer, odometry = None, SimpleNamespace(warnings={})

    def __init__(self, settings, rig):
        self.rig = rig

    def add(self, scan):
        state = {"odom_from_lidar": np.eye(4), "covariance": np.eye(6), "velocity": np.zeros(3), "tracking": "good"}
        return [keyframe(scan.stamp), LivePose(**IDS, stamp=scan.stamp, **state)]

    def end(self, warnings, problems):
        return [EndOfRun(**IDS, input_ended=True, scans=6, cpu_seconds=0, warnings=[])]


@pytest.mark.parametrize(("hindsight", "stamps"), [(True, [0, 5]), (False, [0, 1, 2, 3, 4, 5])])
def test_a_replay_sends_few_poses_and_gathers_its_keyframes(
    redis_url, tmp_path, shorten, monkeypatch, hindsight, stamps
):
    shorten("loopline_odometry.service.UPLINK", replay_interval=3600)
    monkeypatch.setattr("loopline_odometry.service.Session", CountingSession)
    with MapServer(redis_url) as server, Robot(server, tmp_path) as robot:
        robot.until_link("connected")
        records, sent, send_now = server.store.map("default"), [], robot.uplink.send_now
        robot.uplink.send_now = lambda message: (sent.append(message), send_now(message))
        tracking = _Tracking(robot.runtime, robot.uplink, robot.listeners, None)
        tracking.handle(Rig(hindsight=hindsight), None)
        for stamp in range(6):
            tracking.handle(Scan(stamp=stamp, points=np.zeros((0, 3))), None)
            for _ in range(3):
                robot.until(lambda stamp=stamp: hindsight or records.node_count() > stamp)
        assert records.node_count() <= 1 if hindsight else records.node_count() == 6
        tracking.end_input([])
        robot.until(lambda: records.ended_runs() and records.live_poses()["robot"].stamp == 5)
        assert (records.node_count(), [each.stamp for each in sent if isinstance(each, LivePose)]) == (6, stamps)

"""What the gateway tells of a run: which way its robot faces, its doubtful stretches and its scans."""

import numpy as np
import pytest
from fastapi.testclient import TestClient
from scipy.spatial.transform import Rotation
from support.records import keyframe

from loopline_gateway.app import make_app
from loopline_gateway.backend import Backend
from loopline_gateway.facing import forward_axis
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.se3 import make_pose, transform
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import EndOfRun, Problem, Upload
from loopline_shared.store.keyframe_log import KeyframeLog
from loopline_shared.store.redis import Store

BASE_FROM_LIDAR = Rotation.from_euler("zyx", [110, 20, 180], degrees=True)
FORWARD = BASE_FROM_LIDAR.inv().apply([1, 0, 0])


def drive(steps, rotation=0.3, climb=0.0):
    """Keyframes of a robot that goes `steps` metres forwards, and rotates by so many radians with each."""
    headings = rotation * np.arange(len(steps))
    halfway = headings - rotation / 2
    places = np.cumsum(np.column_stack([steps * np.cos(halfway), steps * np.sin(halfway), 0 * halfway + climb]), axis=0)
    rotations = (Rotation.from_euler("z", headings[:, None]) * BASE_FROM_LIDAR).as_matrix()
    return [keyframe(index, make_pose(*pose)) for index, pose in enumerate(zip(rotations, places, strict=True))]


def test_a_robot_faces_the_way_it_mostly_goes_despite_reversing_climbing_and_pruning():
    log = KeyframeLog(drive([1.5] * 20 + [-1.5] * 5, climb=1.0))
    log.remove(range(5, 12))
    assert forward_axis(log, "robot/one") == pytest.approx(FORWARD, abs=1e-6)


@pytest.mark.parametrize("steps", [[0.0], [0.01] * 20, [1.5] * 11 + [-1.5] * 8])
def test_a_robot_that_stands_or_shuttles_faces_no_known_way(steps):
    assert forward_axis(KeyframeLog(drive(steps)), "robot/one") is None


def test_a_run_has_its_problems_and_scans(redis_url):
    store, keyframes = Store(redis_url), drive([1.5] * 6)
    keyframes[0] = keyframes[0].without_cloud()
    problems = [Problem(code="a", message="why", start=2 * SECOND, end=3 * SECOND), Problem(code="b", message="all")]
    end = EndOfRun(**keyframes[0].ids, input_ended=True, scans=6, cpu_seconds=0, warnings=[], problems=problems)
    store.write([Upload(batch=0, keyframes=keyframes, ends=[end])])
    http = TestClient(make_app(Backend(Settings(), store, None, None)))

    [run] = http.get("/v1/maps").json()["maps"][0]["runs"]
    assert [tuple(problem.values()) for problem in run["problems"]] == [("a", 2, 3, "why"), ("b", 1, 6, "all")]
    assert run["forward"] == pytest.approx(FORWARD)
    for query, seen in (("", keyframes[-1]), ("?time=3.2&run=robot/one", keyframes[2])):
        rows, cloud = np.frombuffer(http.get(f"/v1/scan.bin{query}").content, "<f4").reshape(-1, 4), seen.cloud.unpack()
        assert np.allclose(rows, np.c_[transform(seen.odom_from_lidar, cloud.points), cloud.intensity], atol=1e-4)
    assert http.get("/v1/scan.bin?time=0").content == b""
    assert [http.get(f"/v1/scan.bin?{query}").status_code for query in ("run=robot/two", "time=nan")] == [404, 422]

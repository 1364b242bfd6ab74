import io
import json
import shutil

import numpy as np
import pytest
from PIL import Image
from support.alerts import metrics_in_rules, metrics_served
from support.processes import Running, wait_for
from websockets.sync.client import connect


@pytest.fixture(scope="module")
def http(lap_result):
    with Running("serve", lap_result, "--port", 0) as server:
        yield server.http()
        assert server.stop() == 0
        assert server.family() == {}


def test_the_pose_is_the_end_of_the_trajectory(http, lap_result):
    pose, last = http.get("/v1/pose").json(), np.loadtxt(lap_result / "trajectory.tum")[-1]
    assert [pose["stamp"], *pose["position"], *pose["orientation"]] == pytest.approx(last, rel=0, abs=2e-3)
    assert (pose["frame"], pose["tracking"], pose["latitude"]) == ("map", "good", None)
    assert np.linalg.norm(pose["velocity"]) == pytest.approx(8, abs=0.3)
    assert np.linalg.eigvalsh(pose["covariance"]).min() > 0


def test_trajectory_formats_and_ranges(http, lap_result):
    rows = np.loadtxt(lap_result / "trajectory.tum")
    assert http.get("/v1/trajectory?format=tum").text == (lap_result / "trajectory.tum").read_text()
    assert np.allclose(
        np.loadtxt(io.StringIO(http.get("/v1/trajectory?format=kitti").text))[:, 3::4], rows[:, 1:4], atol=1e-5
    )
    some = http.get("/v1/trajectory", params={"start": rows[5, 0], "end": rows[9, 0], "step": 2}).json()["poses"]
    assert np.allclose([pose["position"] for pose in some], rows[5:10:2, 1:4], atol=1e-5)


def test_tiles_show_the_same_points_in_each_format(http):
    info = http.get("/v1/map").json()
    grid, url = info["grid"], info["tile_url"].format(z=1, x=0, y=1)
    image = np.array(Image.open(io.BytesIO(http.get(url).content)))
    raw = http.get(url.replace(".png", ".bin")).content
    points = np.frombuffer(raw, "<f4").reshape(-1, 4)
    assert http.get(url.replace(".png", ".ply")).content.endswith(b"end_header\n" + raw)
    pixel = grid["size"] / 2 / 256
    columns, rows = (points[:, 0] - grid["west"]) / pixel, (grid["north"] - points[:, 1]) / pixel - 256
    assert len(points) > 1000
    assert (image[rows.astype(int).clip(0, 255), columns.astype(int).clip(0, 255), 3] == 255).mean() > 0.999
    assert http.get(url, headers={"If-None-Match": http.get(url).headers["etag"]}).status_code == 304


@pytest.mark.parametrize(
    ("url", "status", "words"),
    [
        ("/v1/pose?robot=nobody", 404, "only: robot"),
        ("/v1/map?map=../x", 404, "only: default"),
        ("/v1/trajectory?format=xml", 422, "format"),
        ("/v1/trajectory?start=nan", 422, "start"),
        ("/v1/trajectory?start=5&end=1", 400, "after end"),
        ("/v1/trajectory?format=geojson", 409, "not georeferenced"),
        ("/v1/map/tiles/99/0/0.png", 404, "zoom 99"),
        ("/v1/map/tiles/1/2/0.png", 404, "0 to 1"),
        ("/v1/map/tiles/0/-1/0.png", 422, "greater than"),
        ("/v1/map/tiles/0/0/0.gif", 422, "png"),
    ],
)
def test_bad_parameters_get_the_cause(http, url, status, words):
    response = http.get(url)
    assert response.status_code == status
    assert words in response.text


def test_health_metrics_and_openapi(http):
    assert http.get("/healthz").json() == {"status": "ok"}
    assert "loopline_up{replica=" in http.get("/metrics").text
    assert "maps" in [each["service"] for each in http.get("/v1/status").json()["services"]]
    assert isinstance(http.get("/v1/loops/refused").json(), list)
    assert "covariance" in http.get("/openapi.json").json()["components"]["schemas"]["Pose"]["properties"]


def test_a_veto_reaches_the_graph_and_the_saved_result(lap_result, tmp_path):
    folder = shutil.copytree(lap_result, tmp_path / "result")
    with Running("serve", folder, "--port", 0) as server:
        http = server.http()
        loops, version = http.get("/v1/loops").json()["loops"], http.get("/v1/map").json()["version"]
        assert http.delete("/v1/loops/nothing").status_code == 404
        assert http.delete(f"/v1/loops/{loops[0]['id']}").json()["status"] == "vetoed"
        assert len(http.get("/v1/loops").json()["loops"]) == len(loops) - 1
        wait_for(lambda: http.get("/v1/map").json()["version"] > version)
        assert server.stop() == 0
    assert json.loads((folder / "summary.json").read_text())["loops"] == len(loops) - 1
    with Running("serve", folder, "--port", 0) as server:
        assert [each["id"] for each in server.http().get("/v1/loops?status=vetoed").json()["loops"]] == [loops[0]["id"]]


def test_up_answers_during_a_replay_and_keeps_the_result(lap_bag, tmp_path):
    with Running("up", lap_bag, "--port", 0, "--dir", tmp_path / "out") as up:
        http = up.http()
        with connect(f"ws://127.0.0.1:{http.base_url.port}/v1/stream", proxy=None) as stream:
            stamps = [json.loads(stream.recv(120))["stamp"] for _ in range(5)]
        assert stamps == sorted(set(stamps))
        wait_for(lambda: http.get("/v1/map").is_success)
        assert http.get("/v1/pose").json()["stamp"] >= stamps[-1]
        assert http.get("/v1/trajectory").json()["poses"]
        assert http.get("/v1/map/tiles/0/0/0.png").content.startswith(b"\x89PNG")
        wait_for(lambda: metrics_in_rules() <= metrics_served(http.get("/metrics").text), 60)
        assert up.stop() == 0
        assert up.family() == {}
    assert json.loads((tmp_path / "out/summary.json").read_text())["scans"] >= 10

"""`loopline run`, through real processes, sockets and Redis."""

import json
import os
import shutil
import signal
import socket

import numpy as np
import pytest
import yaml
from pypcd4 import PointCloud
from support import scenes
from support.processes import Running, loopline, wait_for
from support.slam import ate, is_near

from loopline_shared.geometry.se3 import from_row, invert

SERVICES = ("ingest", "odometry", "loops", "graph", "maps", "gateway")


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def test_the_result_folder(lap_bag, lap_result):
    truth, summary = np.loadtxt(lap_bag.with_name("truth.tum")), summary_of(lap_result)
    for name in ("trajectory.tum", "odometry.tum"):
        rows = np.loadtxt(lap_result / name)
        assert np.allclose(rows[:, 0], truth[:, 0], rtol=0, atol=1e-5)
        assert ate(rows[:, 1:4], truth[:, 1:4]) < 0.03
    assert (summary["scans"], summary["warnings"]) == (len(truth), [])
    assert summary["odometry_cpu_ms_per_scan"] > 0
    header, *lines = (lap_result / "loops.csv").read_text().splitlines()
    assert header.startswith("time_a,time_b,x,y,z,qx,qy,qz,qw,run_a,run_b")
    assert len(lines) == summary["loops"] > 3
    for row in np.array([line.split(",")[:9] for line in lines], float):
        a, b = (from_row(truth[np.abs(truth[:, 0] - time).argmin(), 1:]) for time in row[:2])
        assert is_near(from_row(row[2:]), invert(a) @ b, 0.05, 0.005)
    cloud = PointCloud.from_path(lap_result / "map.pcd").numpy(("x", "y", "z", "intensity"))
    assert len(cloud) == summary["map_points"] > 50_000
    assert np.percentile(cloud[:, 2], 10) == pytest.approx(-1.6, abs=0.1)
    assert yaml.safe_load((lap_result / "config.yaml").read_text())["input"]["path"] == str(lap_bag)
    assert "data:image/png" in (lap_result / "report.html").read_text()


def test_the_real_kitti_drive_twice_at_once(kitti, kitti_truth, tmp_path):
    with (
        Running("run", kitti, "-o", tmp_path / "a", "--no-gnss") as a,
        Running("run", kitti, "-o", tmp_path / "b") as b,
    ):
        assert (a.wait(), b.wait()) == (0, 0)
        assert a.family() == b.family() == {}
    for name in "ab":
        rows = np.loadtxt(tmp_path / name / "trajectory.tum")
        assert len(rows) == 144
        assert ate(rows[:, 1:4], kitti_truth(rows[:, 0])) < 0.25
    assert summary_of(tmp_path / "a")["georeference"] is None
    assert summary_of(tmp_path / "b")["georeference"]["latitude"] == pytest.approx(49.01315, abs=3e-5)
    east_north = rows[-1, 1:3] - rows[0, 1:3]
    assert east_north == pytest.approx(np.diff(kitti_truth(rows[[0, -1], 0]), axis=0)[0, :2], abs=4)


def test_ctrl_c_leaves_a_result_that_opens_and_no_process(lap_bag, tmp_path):
    with Running("run", lap_bag, "-o", tmp_path / "out", "--set", "input.speed=1") as run:
        http = run.http()
        wait_for(lambda: any(each["keyframes"] > 3 for each in http.get("/v1/status").json()["maps"]))
        assert all(run.child(name) for name in (*SERVICES, "store"))
        assert run.stop() == 130
        assert run.family() == {}
    summary = summary_of(tmp_path / "out")
    assert 10 <= summary["scans"] < scenes.lap().scan_count()
    assert "stopped before the end" in summary["warnings"][0]
    with Running("serve", tmp_path / "out", "--port", 0) as server:
        assert len(server.http().get("/v1/trajectory").json()["poses"]) == summary["scans"]


def test_children_die_with_a_killed_launcher(lap_bag, tmp_path):
    with Running(
        "run", lap_bag, "-o", tmp_path / "out", "--set", "input.speed=1", env={"TMPDIR": str(tmp_path)}
    ) as run:
        run.http()
        run.stop(signal.SIGKILL)
        assert wait_for(lambda: run.family() == {})


def refused(*arguments, **options):
    done = loopline(*arguments, **options)
    assert done.returncode == 2, done.stderr
    assert len(done.stderr.splitlines()) == 1
    return done.stderr


def test_bad_input_gets_one_message_and_leaves_nothing(tmp_path, lap_bag):
    (tmp_path / "empty").mkdir()
    (tmp_path / "notes.txt").write_text("hello")
    (tmp_path / "fake.bag").write_text("hello")
    out = tmp_path / "out"
    assert "does not exist" in refused("run", tmp_path / "missing", "-o", out)
    assert "is empty" in refused("run", tmp_path / "empty", "-o", out)
    assert "not a recording" in refused("run", tmp_path / "notes.txt", "-o", out)
    assert "not a bag" in refused("run", tmp_path / "fake.bag", "-o", out)
    assert "unknown setting 'speeed'" in refused("run", lap_bag, "-o", out, "--set", "speeed=1")
    assert "unknown preset" in refused("run", lap_bag, "-o", out, "--preset", "best")
    assert "no scan that can be used" in refused("run", lap_bag, "-o", out, "--set", "odometry.min_range=99")
    assert "not a Loopline result" in refused("serve", tmp_path / "empty")
    assert not out.exists()


def test_a_taken_port_is_named(lap_result, lap_bag, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"port {port}" in refused("serve", lap_result, "--port", port)
        assert f"port {port}" in refused("up", "--port", port)
        assert "cannot listen" in refused(
            "run", lap_bag, "-o", tmp_path / "out", "--set", f"network.uplink=tcp://127.0.0.1:{port}"
        )


def test_a_result_is_replaced_only_when_asked_and_only_by_a_good_input(lap_bag, lap_result, tmp_path):
    out = shutil.copytree(lap_result, tmp_path / "out")
    (out / "mine.txt").write_text("keep")
    assert "--force" in refused("run", lap_bag, "-o", out)
    refused("run", tmp_path / "missing", "-o", out, "--force")
    assert summary_of(out) == summary_of(lap_result)
    assert loopline("run", lap_bag, "-o", out, "--force", "--no-loops", "--no-imu").returncode == 0
    assert (summary_of(out)["loops"], summary_of(out)["scans"]) == (0, summary_of(lap_result)["scans"])
    assert (out / "mine.txt").read_text() == "keep"


def test_a_child_that_cannot_start_shows_its_error(lap_bag, tmp_path):
    (tmp_path / "gtsam.py").write_text("raise ImportError('libgtsam is missing')")
    done = loopline(
        "run", lap_bag, "-o", tmp_path / "out", env={"PYTHONPATH": f"{tmp_path}:{os.environ.get('PYTHONPATH', '')}"}
    )
    assert done.returncode == 1
    assert "graph stopped" in done.stderr
    assert "libgtsam is missing" in done.stderr


def test_simulate_and_config(tmp_path):
    assert loopline("simulate", tmp_path / "drive", "--seconds", 1).returncode == 0
    assert len(np.loadtxt(tmp_path / "drive/truth.tum")) == 10
    assert "already exists" in refused("simulate", tmp_path / "drive")
    assert yaml.safe_load(loopline("config", "--set", "robot=r2").stdout)["robot"] == "r2"

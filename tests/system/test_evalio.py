"""Loopline as a pipeline of evalio."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("evalio", reason="the evalio extra is not installed")

from evalio import stats
from evalio.types import Experiment, ImuMeasurement, LidarMeasurement, Stamp, Trajectory
from support.evalio_drive import SCANS, Simulated, sweep

import loopline
from loopline.evalio import Loopline


def started(**params):
    return Experiment.from_pl_ds(Loopline, Simulated.street, **params).setup()[0]


def test_evalio_runs_it_and_finds_it_on_the_truth(tmp_path):
    paths = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    environment = os.environ | {"PYTHONPATH": paths, "EVALIO_CUSTOM": "loopline.evalio,support.evalio_drive"}
    command = [sys.executable, "-c", "from evalio.cli import app; app()", "run", "-o", tmp_path]
    done = subprocess.run(
        [*command, "-p", "loopline", "-d", "simulated/street"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    ours, truth = (Trajectory.from_file(tmp_path / f"simulated/street/{name}.csv") for name in ("loopline", "gt"))
    assert ours.metadata.status.value == "complete", done.stderr
    assert len(ours) >= SCANS - 2  # evalio stops at the last scan, before the samples that cover it
    errors = stats.ate(ours, truth)
    assert errors.trans.max() < 0.02
    assert errors.rot.max() < 0.2  # degrees


def test_odometry_gets_the_returns_after_the_samples_that_cover_them(monkeypatch):
    pipeline, imu_times, scans = started(), [], []
    monkeypatch.setattr(loopline.Odometry, "add_imu", lambda _, times, *__: imu_times.extend(times))
    monkeypatch.setattr(loopline.Odometry, "add_scan", lambda _, *scan: scans.append((*scan, max(imu_times))) or [])
    for each in Simulated.street:
        (pipeline.add_imu if isinstance(each, ImuMeasurement) else pipeline.add_lidar)(each)
    assert len(scans) == SCANS
    for start, points, offsets, intensity, imu_time in scans:
        assert imu_time >= start + offsets.max()
        assert points.any(axis=1).all()
        assert 0.1 < np.median(intensity) < 0.9


@pytest.mark.parametrize(("use_imu", "poses"), [(False, 18), (True, 13)])
def test_a_silent_imu_and_bad_scans_do_not_stop_it(use_imu, poses, capsys):
    pipeline, scans = started(use_imu=use_imu), [*map(sweep, range(18))]
    pipeline.add_imu(ImuMeasurement(scans[0].stamp, np.full(3, np.nan), np.zeros(3)))
    for scan in (LidarMeasurement(Stamp.from_sec(1.0)), scans[0], *scans):
        pipeline.add_lidar(scan)
    assert len(pipeline.saved_estimates()) == poses
    assert "not later than" in " ".join(capsys.readouterr().out.split())


def test_its_parameters_are_the_settings_of_odometry():
    assert Loopline().set_params({"points": 3000, "voxel": 0.5}) == {"voxel": 0.5}
    with pytest.raises(loopline.InputError, match=r"odometry\.points"):
        started(points=3)


def test_loopline_loads_no_evalio_unless_asked():
    script = "import sys, loopline.cli; from loopline import *; sys.exit('evalio' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0

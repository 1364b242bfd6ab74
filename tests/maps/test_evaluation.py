"""`loopline eval` agrees with evo."""

import json

import numpy as np
import pytest
from evo.core import metrics, sync
from evo.tools import file_interface
from support.processes import loopline

from loopline_shared.geometry.se3 import invert, make_pose, rotation_exp


def evaluated(*arguments):
    done = loopline("eval", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_equal_to_evo(found, truth, estimate):
    estimate.align(truth)
    for name, metric in (("ate_rmse_m", metrics.APE()), ("rpe_rmse_m", metrics.RPE())):
        metric.process_data((truth, estimate))
        assert found[name] == pytest.approx(metric.get_statistic(metrics.StatisticsType.rmse), abs=1e-5)


def test_kitti_files_score_as_in_evo(data, tmp_path):
    files = [data / f"trajectories/KITTI_00_{name}.txt" for name in ("gt", "ORB")]
    found = evaluated(*files, "--plot", tmp_path / "plots.html")
    assert_equal_to_evo(found, *map(file_interface.read_kitti_poses_file, files))
    assert found["drift_percent"] == pytest.approx(0.7, abs=0.05)  # as published for ORB-SLAM2
    assert (tmp_path / "plots.html").read_text().count("<svg") == 4


def test_tum_files_score_as_in_evo(data):
    files = [data / f"nclt/{name}.tum" for name in ("reference", "odometry")]
    assert_equal_to_evo(
        evaluated(*files), *sync.associate_trajectories(*map(file_interface.read_tum_trajectory_file, files))
    )


def test_a_truth_in_the_cameras_frame(tmp_path):
    camera_from_lidar = make_pose(np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]]), (0, -0.08, -0.27))
    poses = np.array([make_pose(rotation_exp(np.array([0, 0, t / 9])), (t, t * t / 20, 0)) for t in range(20)])
    for name, rows in (("ours", poses), ("truth", camera_from_lidar @ poses @ invert(camera_from_lidar))):
        np.savetxt(tmp_path / name, rows[:, :3].reshape(-1, 12))
    (tmp_path / "calib.txt").write_text("Tr: " + " ".join(map(str, camera_from_lidar[:3].ravel())))
    found = evaluated(tmp_path / "truth", tmp_path / "ours", "--calib", tmp_path / "calib.txt", "--no-align")
    assert found["ate_max_m"] < 1e-6

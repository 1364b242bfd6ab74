"""The verdict, as `run`, the report and `doctor` give it."""

import json

import numpy as np
import pytest
from support import scenes
from support.processes import loopline
from support.slam import Recorded, tilt_degrees

from loopline.simulator.bag import write_drive
from loopline.simulator.drive import EPOCH


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def test_a_clean_drive_is_good(lap_result):
    assert list(summary_of(lap_result).items())[:2] == [("verdict", "good"), ("problems", [])]
    report = (lap_result / "report.html").read_text()
    assert report.index("Verdict: good") < report.index('class="figures"')
    assert "doubtful-stretch" not in report


def test_a_doubtful_stretch_is_named_marked_and_fails_only_under_strict(tmp_path):
    bag = write_drive(scenes.tunnel(paint=False), tmp_path)
    plain, strict = (loopline("run", bag, "-o", tmp_path / "out", "--force", *flags) for flags in ((), ("--strict",)))
    assert (plain.returncode, strict.returncode) == (0, 3)
    summary = summary_of(tmp_path / "out")
    [problem] = summary["problems"]
    assert (summary["verdict"], list(problem), problem["code"]) == (
        "doubtful",
        ["code", "start", "end", "message"],
        "degenerate",
    )
    assert 8 < problem["start"] - EPOCH / 1e9 < 17 < 22 < problem["end"] - EPOCH / 1e9
    assert (
        plain.stdout.index("Verdict: doubtful") < plain.stdout.index("degenerate, from") < plain.stdout.index("Mapped")
    )
    assert "doubtful-stretch" in (tmp_path / "out/report.html").read_text()


def test_real_kitti_with_its_imu_upside_down(data, tmp_path):
    arguments = data / "kitti00/scans", "--set", f"input.imu_csv={data / 'kitti00/imu_z_down.csv'}"
    assert loopline("run", *arguments, "-o", tmp_path, "--strict").returncode == 0
    truth = Recorded.read(data / "kitti00/truth.tum")
    for name in ("trajectory.tum", "odometry.tum"):
        stamps = (np.loadtxt(tmp_path / name)[:, 0] * 1e9).astype(np.int64)
        assert tilt_degrees(Recorded.read(tmp_path / name).truth(stamps), truth.truth(stamps)) < 3
    assert "degrees from the assumed one" in loopline("doctor", *arguments).stdout


@pytest.mark.parametrize("flags", [("--localize",), ()], ids=["localized", "added"])
def test_another_place_is_not_good(lap_result, tmp_path, flags):
    bag = write_drive(scenes.room(), tmp_path, 4.0)
    assert loopline("run", bag, "--map", lap_result, *flags, "-o", tmp_path / "out", "--strict").returncode == 3
    summary = summary_of(tmp_path / "out")
    expected = ("failed", ["not_localized"]) if flags else ("doubtful", ["not_joined"])
    assert (summary["verdict"], [problem["code"] for problem in summary["problems"]]) == expected


def test_an_empty_map_has_failed(tmp_path):
    bag = write_drive(scenes.room(), tmp_path, 2.0)
    assert loopline("run", bag, "-o", tmp_path / "out", "--set", "map.resolution=20").returncode == 0
    summary = summary_of(tmp_path / "out")
    assert (summary["verdict"], summary["problems"][0]["code"]) == ("failed", "empty_map")

"""`export --dense` and `run --dense`, and what a result keeps for them."""

import json
import os
import shutil
import signal
from pathlib import Path

import laspy
import numpy as np
import pytest
from scipy.spatial import cKDTree
from support import scenes
from support.processes import loopline

from loopline.commands import dense
from loopline.commands.dense import DenseOptions, export_dense
from loopline.dense.reading.source import calibrate_again, open_source
from loopline.results.folder import ResultFolder, dense_files
from loopline.results.recording import find_recording, remember_recording
from loopline.simulator.bag import write_drive
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError

pytestmark = pytest.mark.slow


def cloud_of(path):
    cloud = laspy.read(path)
    return cloud, np.c_[cloud.x, cloud.y, cloud.z]


@pytest.fixture(scope="module")
def source(lap_result):
    return open_source(lap_result)


@pytest.fixture
def opened(source, monkeypatch):
    """Spares each export the start of a store, and all but the first scans."""
    monkeypatch.setattr(dense, "open_source", lambda *_: source._replace(stamps=source.stamps[:12]))


def test_run_dense_leaves_the_cloud_its_trajectory_and_its_thickness_and_force_removes_them(tmp_path):
    result = tmp_path / "result"
    done = loopline("run", write_drive(scenes.street(length=6, columns=200), tmp_path), "-o", result, "--dense")
    assert done.returncode == 0 and "warning" not in done.stdout, done.stdout + done.stderr
    cloud, trajectory, report = files = dense_files(result / "dense.copc.laz")
    poses, thickness = np.loadtxt(result / "trajectory.tum"), json.loads(report.read_text())
    assert laspy.read(cloud).header.point_count > json.loads((result / "summary.json").read_text())["map_points"]
    assert np.allclose(np.loadtxt(trajectory)[:, :4], poses[:, :4], rtol=0, atol=0.1)
    assert 0 < thickness["after_mm"] <= thickness["before_mm"] < 30 and thickness["areas"]
    with ResultFolder(result) as folder:
        settings = folder.open()
        folder.check_writable(force=True, source=None)
        folder.create(settings)
    assert not any(path.exists() for path in (*files, result / "recording.json"))


def test_raw_keeps_every_point_with_its_time_on_the_surfaces_of_the_map(lap_result, source, tmp_path):
    done = loopline("export", lap_result, "-o", tmp_path / "raw.las", "--dense", "--raw", "--no-refine")
    assert done.returncode == 0, done.stderr
    cloud, points = cloud_of(tmp_path / "raw.las")
    assert len(points) == sum(len(sweep.points) for sweep in source.sweeps(has_range_limits=False))
    assert np.ptp(cloud.gps_time) == pytest.approx(np.ptp(source.stamps) / 1e9 + 0.1, abs=0.01)
    first, second = np.array_split(points, [len(points) // 4])  # the lap ends where it began
    assert np.median(cKDTree(first[::3]).query(second[-5000:])[0]) < 0.15
    assert [path.name for path in tmp_path.iterdir()] == ["raw.las"]


def test_the_saved_calibration_is_the_one_that_can_be_worked_out_again(source):
    again = calibrate_again(source.settings)
    assert not source.warnings and len(source.calibration.beam_sines) > 1
    assert np.allclose(again.beam_sines, source.calibration.beam_sines)
    assert np.allclose(again.beam_intrinsics, source.beams.intrinsics)
    assert np.allclose(again.imu_from_lidar, source.calibration.imu_from_lidar)


def test_a_result_of_the_first_release_says_what_it_lacks(tmp_path):
    result = shutil.copytree(Path(__file__).parents[1] / "fixtures/v1/map", tmp_path / "map")
    with pytest.raises(InputError, match="--recording"):
        open_source(result)
    other = write_drive(scenes.street(length=6, columns=100), tmp_path)
    source = open_source(result, other)
    assert "worked out again" in source.warnings[-1]
    with pytest.raises(InputError, match="not the recording that was mapped"):
        list(source.sweeps())


def test_a_recording_that_lacks_half_of_the_scans_gives_a_map_and_a_warning(source, tmp_path, monkeypatch, capsys):
    stamps = np.sort(np.append(source.stamps[:6], source.stamps[:6] - 50_000_000))
    monkeypatch.setattr(dense, "open_source", lambda *_: source._replace(stamps=stamps, warnings=[]))
    export_dense(tmp_path, tmp_path / "map.las", DenseOptions(refine=False), force=False)
    assert " ".join(capsys.readouterr().out.split()).count("only 6 of the result's 12 poses") == 1
    assert len(cloud_of(tmp_path / "map.las")[1]) > 1000


def test_a_recording_that_has_moved_or_changed_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scans, result, unused = Path("day/scans"), Path("result"), InputSettings()
    scans.mkdir(parents=True)
    result.mkdir()
    for path in (scans / "0.pcd", scans / "1.pcd", Path("day/imu.txt")):
        path.write_bytes(b"points")
    remember_recording(result, InputSettings(path="day/scans", imu_csv="day/imu.txt"), ["robot/a"])
    (scans / "notes.md").write_text("is no part of it")
    found = find_recording(result, unused, None)
    assert (found.input.path, found.run_ids, found.warnings) == (str(tmp_path / scans), ["robot/a"], [])

    moved = Path("day").rename("moved") / "scans"
    with pytest.raises(InputError, match=r"no recording at .*day/scans.*--recording"):
        find_recording(result, unused, None)
    found = find_recording(result, unused, moved)
    assert (found.input.imu_csv, found.warnings) == (str(tmp_path / "moved/imu.txt"), [])

    Path("moved").rename("day")
    (scans / "1.pcd").write_bytes(b"Points")
    with pytest.raises(InputError, match="day/scans has changed"):
        find_recording(result, unused, None)
    assert "differs" in find_recording(result, unused, scans).warnings[0]
    (result / "recording.json").write_text("{")
    with pytest.raises(InputError, match="damaged"):
        find_recording(result, unused, None)
    with pytest.raises(InputError, match="mapped live"):
        find_recording(scans, InputSettings(path="ouster://sensor"), None)


def test_an_interrupted_export_keeps_the_earlier_file_and_leaves_nothing_else(opened, tmp_path, monkeypatch):
    def terminated(*arguments):
        yield from fused_blocks(*arguments)
        os.kill(os.getpid(), signal.SIGTERM)

    fused_blocks, output = dense.fused_blocks, tmp_path / "map.ply"
    monkeypatch.setattr(dense, "fused_blocks", terminated)
    output.write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        export_dense(tmp_path, output, DenseOptions(refine=False), force=True)
    assert list(tmp_path.iterdir()) == [output] and output.read_text() == "earlier"


def test_an_export_without_refinement_removes_the_trajectory_of_an_earlier_one(opened, tmp_path):
    output, trajectory, _ = dense_files(tmp_path / "map.las")
    trajectory.write_text("stale")
    with pytest.raises(InputError, match="exists already"):
        export_dense(tmp_path, output, DenseOptions(refine=False), force=False)
    export_dense(tmp_path, output, DenseOptions(resolution=0.5, refine=False), force=True)
    points = cloud_of(output)[1]
    assert list(tmp_path.iterdir()) == [output]
    assert 0.2 < np.median(cKDTree(points).query(points, 2)[0][:, 1]) < 0.6


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("export", ".", "-o", "map.ply", "--raw"), "add --dense"),
        (("export", ".", "-o", "map.ply", "--dense", "--robot", "a"), "not for a dense map"),
        (("run", "in.bag", "-o", "out", "--dense", "--localize"), "neither --localize"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(arguments, cause):
    done = loopline(*arguments)
    assert done.returncode and cause in done.stderr

"""Localizing in a result, and extending it."""

import json
import shutil

import numpy as np
import pytest
from support import scenes
from support.bags import BagWriter
from support.processes import Running, loopline
from support.slam import ate

from loopline.simulator.bag import write_drive
from loopline_shared.geometry.se3 import from_row, invert, transform
from loopline_shared.messages import Scan

BACKWARDS = ((41, 10), (41, 33), (-1, 33), (-1, 12))[::-1]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def run(source, output, *flags):
    done = loopline("run", source, "-o", output, *flags)
    assert done.returncode == 0, done.stderr
    return json.loads((output / "summary.json").read_text())


@pytest.fixture(scope="module")
def second_bag(tmp_path_factory):
    """The other way round, and with cars that were not there."""
    drive = scenes.lap(route=BACKWARDS, beams=16)
    for x in (8, 17, 29):
        drive.world.box((x, 30, 0.8), (4.5, 1.8, 1.6), 0.5)
    return write_drive(drive, tmp_path_factory.mktemp("second"))


@pytest.fixture(scope="module")
def map_from_world(lap_bag, lap_result):
    ours, truth = (np.loadtxt(file)[0, 1:] for file in (lap_result / "trajectory.tum", lap_bag.with_name("truth.tum")))
    return from_row(ours) @ invert(from_row(truth))


def position_errors(result, truth, map_from_world):
    return np.linalg.norm(np.loadtxt(result / "trajectory.tum")[:, 1:4] - transform(map_from_world, truth), axis=1)


@pytest.mark.parametrize("flags", [["--localize"], ["--set", "robot=second"]])
def test_a_second_drive_lands_in_the_first_ones_frame(lap_result, second_bag, map_from_world, tmp_path, flags):
    before, truth = contents(lap_result), np.loadtxt(second_bag.with_name("truth.tum"))[:, 1:4]
    summary = run(second_bag, tmp_path, "--map", lap_result, *flags)
    assert position_errors(tmp_path, truth, map_from_world).max() < 0.1
    assert summary["warnings"] == []
    assert contents(lap_result) == before
    if "--localize" in flags:
        assert summary["first_fix_seconds"] < 3
        assert not (tmp_path / "store").exists()
    else:
        assert summary["frames"] == 1
        assert "robot/" in (loops := (tmp_path / "loops.csv").read_text()) and ",second/" in loops


def test_another_world_is_neither_localized_nor_joined(lap_result, tmp_path):
    bag = write_drive(scenes.lap(seed=5), tmp_path, 12)
    summary = run(bag, tmp_path / "localized", "--map", lap_result, "--localize")
    assert (summary["localized"], summary["poses"]) == (False, 0)
    assert "not localized" in summary["warnings"][0]
    assert run(bag, tmp_path / "both", "--map", lap_result)["frames"] == 2
    assert (tmp_path / "both/map-separate-1.pcd").exists()


def test_a_kidnapped_robot_relocalizes(lap_result, map_from_world, tmp_path):
    drive = scenes.lap()
    scans = [drive.sweep(index).scan for index in (*range(30), *range(85, 135))]
    with BagWriter(tmp_path, "bag") as bag:
        for index, scan in enumerate(scans):
            bag.scan(Scan(**dict(scan) | {"stamp": scans[0].stamp + index * 10**8}), "velodyne")
    run(bag.path, tmp_path / "out", "--map", lap_result, "--localize")
    truth = transform(map_from_world, drive.truth([scan.stamp for scan in scans])[:, :3, 3])
    found = np.loadtxt(tmp_path / "out/trajectory.tum")[:, 1:4]
    assert np.allclose([found[20], found[-1]], [truth[20], truth[-1]], atol=0.15)


def test_real_nclt_in_two_parts_becomes_one_map(data, tmp_path):
    files, reference = (
        sorted((data / "nclt/scans").glob("*.pcd"), key=lambda f: int(f.stem)),
        data / "nclt/reference.tum",
    )
    parts = {"first": slice(250, 470), "second": slice(500, 620)}
    for name, some in parts.items():
        (tmp_path / name).mkdir()
        for file in files[some]:
            (tmp_path / name / file.name).symlink_to(file)
    run(tmp_path / "first", tmp_path / "a")
    assert run(tmp_path / "second", tmp_path / "b", "--map", tmp_path / "a")["frames"] == 1
    ours = np.vstack([np.loadtxt(tmp_path / name / "trajectory.tum")[:, 1:4] for name in "ab"])
    assert ate(ours, np.vstack([np.loadtxt(reference)[some, 1:4] for some in parts.values()])) < 0.5


@pytest.mark.parametrize("fault", ["damaged", "newer Loopline", "in use"])
def test_a_map_that_cannot_be_opened_is_left_untouched(lap_result, second_bag, tmp_path, fault):
    folder = shutil.copytree(lap_result, tmp_path / "map")
    manifest, pack = folder / "store/manifest.json", max(folder.glob("store/*/*"), key=lambda f: f.stat().st_size)
    if fault == "damaged":
        pack.write_bytes(pack.read_bytes()[:-5000] + bytes(5000))
    elif fault == "newer Loopline":
        manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 99}))
    before = contents(folder)
    if fault == "in use":
        with Running("serve", folder, "--port", 0) as server:
            server.http()
            done = loopline("run", second_bag, "-o", folder, "--force")
    else:
        done = loopline("run", second_bag, "-o", tmp_path / "out", "--map", folder)
    assert (done.returncode, fault in done.stderr) == (2, True)
    assert contents(folder) == before

"""`loopline.Localizer`, with real odometry, in a result and in other systems' clouds."""

import threading
from pathlib import Path

import laspy
import numpy as np
import pytest
from support import scenes
from support.localizing import feed

import loopline
from loopline.localizing.sources import tiles_of
from loopline_ingest.folders.point_files import read_cloud
from loopline_maps.encodings import pcd_header
from loopline_shared.geometry.se3 import from_row, invert, make_pose, rotation_exp, transform
from loopline_shared.kernels.downsampling import downsample


@pytest.fixture(scope="module")
def second():
    drive = scenes.lap(route=((30, 1), (41, 1), (41, 31)), beams=16)
    return drive, list(drive.messages())


@pytest.fixture(scope="module")
def map_from_world(lap_bag, lap_result):
    ours, truth = (np.loadtxt(file)[0, 1:] for file in (lap_result / "trajectory.tum", lap_bag.with_name("truth.tum")))
    return from_row(ours) @ invert(from_row(truth))


def errors(poses, drive, map_from_world):
    truth = map_from_world @ drive.truth([round(pose.time * 1e9) for pose in poses])
    return np.linalg.norm([pose.matrix[:3, 3] for pose in poses] - truth[:, :3, 3], axis=1)


def test_its_poses_are_the_maps_once_localized_and_odom_is_odometrys_own(lap_result, second, map_from_world):
    (drive, messages), made = second, []
    thread = threading.Thread(target=lambda: made.append(loopline.Localizer(lap_result, drive.imu_from_lidar)))
    thread.start()
    thread.join()
    poses, plain = feed(made[0], messages), feed(loopline.Odometry(drive.imu_from_lidar), messages)
    assert np.allclose([pose.odom_from_lidar for pose in poses], [pose.matrix for pose in plain])
    assert (poses[0].status, poses[0].match_age) == ("not localized", None)
    assert np.array_equal(poses[0].matrix, poses[0].odom_from_lidar)
    assert {pose.status for pose in poses[6:]} == {"localized"}
    sigmas = np.sqrt([pose.covariance[3:, 3:].diagonal().min() for pose in poses[6:]])
    assert (errors(poses[6:], drive, map_from_world) < np.minimum(3 * sigmas, 0.06)).all() and sigmas.max() < 0.1
    assert np.allclose(poses[-1].velocity, map_from_world[:3, :3] @ [0, 8, 0], atol=0.5)
    made[0].add_imu(poses[-1].time + np.array([0.02, 0.04]), [[0, 0, 9.8]] * 2, np.zeros((2, 3)))
    assert made[0].predict().status == "localized" and made[0].predict().match_distance > 0


@pytest.mark.parametrize("kind", ["leaning PCD", "LAZ in UTM"])
def test_a_cloud_from_another_system_is_a_map(lap_result, second, map_from_world, tmp_path, kind):
    (drive, messages), points = second, np.concatenate(list(read_cloud(lap_result / "map.pcd")))
    if kind == "leaning PCD":
        path, theirs = tmp_path / "map.pcd", make_pose(rotation_exp(np.array([0.15, -0.1, 1.0])), (5, 5, 2))
        points = transform(theirs, points[downsample(points.astype("f4"), 0.3, 0.0, 1e3)])
        rows = np.vstack([np.column_stack([points, points[:, 0]]), [np.nan] * 4, [1e6] * 4]).astype("<f4")
        path.write_bytes(pcd_header(len(rows)) + rows.tobytes())
    else:
        path, theirs = tmp_path / "map.laz", make_pose(None, (465_000, 5_247_000, 430))
        cloud = laspy.create(point_format=6, file_version="1.4")
        cloud.header.offsets, cloud.header.scales = theirs[:3, 3], [0.001] * 3
        cloud.xyz = transform(theirs, points)
        cloud.write(path)
    poses = feed(loopline.Localizer(path, drive.imu_from_lidar), messages)
    assert {pose.status for pose in poses[10:]} == {"localized"}
    assert errors(poses[10:], drive, theirs @ map_from_world).max() < 0.08
    path.write_bytes(path.read_bytes()[:1000])  # the cache must not hide that
    with pytest.raises(loopline.InputError, match="cannot read the map"):
        loopline.Localizer(path)


def test_a_map_of_format_1_opens_unchanged():
    folder = Path(__file__).parents[1] / "fixtures/v1/map"
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    assert len(loopline.Localizer(folder)._localizer._prior.places.scales) > 50
    assert before == {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("missing", None, "does not exist"),
        ("", None, "is not a Loopline result"),
        ("map.txt", b"1 2 3", "PCD, PLY, LAS or LAZ"),
        ("map.pcd", b"", "empty"),
        ("map.pcd", pcd_header(1) + bytes(16), "too few points"),
    ],
)
def test_what_is_no_map_is_refused_by_its_cause(tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(loopline.InputError, match=cause):
        loopline.Localizer(tmp_path / name)


def test_the_tiles_of_a_map_that_is_gone_are_deleted(tmp_path):
    floor = np.random.default_rng(0).uniform(0, (9, 9, 0.01, 1), (999, 4)).astype("<f4")
    folders = []
    for name in ("old.pcd", "new.pcd"):
        (tmp_path / name).write_bytes(pcd_header(len(floor)) + floor.tobytes())
        folders.append(tiles_of(tmp_path / name).path)
        (tmp_path / name).unlink()
    assert [each.exists() for each in folders] == [False, True]


def test_a_pose_that_is_not_rigid_is_refused(lap_result):
    with pytest.raises(loopline.InputError, match="not a rotation"):
        loopline.Localizer(lap_result).set_pose(2 * np.eye(4))


def test_real_nclt_is_found_on_its_way_back_in_a_cloud_placed_by_another_system(data, tmp_path):
    files = sorted((data / "nclt/scans").glob("*.pcd"), key=lambda path: int(path.stem))
    reference = np.array([from_row(row[1:]) for row in np.loadtxt(data / "nclt/reference.tum")])
    clouds = {number: next(read_cloud(files[number])) for number in (*range(330, 473), *range(520, 560))}
    points = np.concatenate([transform(reference[number], clouds[number]) for number in range(330, 473)])
    (path := tmp_path / "map.pcd").write_bytes(
        pcd_header(len(points)) + np.insert(points, 3, 0, 1).astype("<f4").tobytes()
    )
    localizer = loopline.Localizer(path)
    poses = [pose for number in range(520, 560) for pose in localizer.add_scan(number / 2, clouds[number])]
    assert {pose.status for pose in poses[10:]} == {"localized"}
    assert np.linalg.norm([pose.matrix[:3, 3] for pose in poses[10:]] - reference[530:560, :3, 3], axis=1).max() < 0.4

"""Scans in a frame such as odom are moved back by their poses, or detected. Scans in a rig's frame are left alone."""

import numpy as np
import pytest
from support import scenes
from support.bags import BagWriter, Read, as_cloud
from support.slam import scans_of

from loopline.simulator.drive import EPOCH
from loopline_ingest.fixed_frames.guard import with_frame_check
from loopline_ingest.recording import Notes
from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import from_row, invert, make_pose, rotation_exp, to_row, transform
from loopline_shared.messages import Imu, Scan

SECOND = 10**9
IMU_FROM_LIDAR = make_pose(rotation_exp(np.array([0.0, 0.1, 1.5])), (0.3, -0.1, 0.5))
MAP_FROM_ODOM = make_pose(rotation_exp(np.array([0.0, 0.0, 2.0])), (300, -40, 2))
CAUSE = r"in a fixed frame.*/cloud_registered_body"


@pytest.fixture(scope="module")
def drive():
    return scenes.street(beams=16, columns=300, imu_from_lidar=IMU_FROM_LIDAR)


@pytest.fixture(scope="module")
def messages(drive):
    return list(drive.messages(4.0))


@pytest.fixture(scope="module")
def scans(messages):
    return scans_of(messages)


def moved(scan, pose):
    return scan.model_copy(update={"points": transform(pose, scan.points).astype(np.float32)})


def write_robot(folder, drive, messages, frame, *, in_fixed_frame=True, has_odometry=True, still=0):
    """map > odom > base_link > imu, os_sensor and a wheel. Odometry comes late, and between the scans' stamps."""
    frame_from_odom = MAP_FROM_ODOM if frame == "map" else np.eye(4)
    first = scans_of(messages)[0].stamp - SECOND // 10 + 7_000_000
    with BagWriter(folder, "bag") as bag:
        bag.links(EPOCH - 9 * SECOND, [("base_link", "imu", np.eye(4)), ("base_link", "os_sensor", IMU_FROM_LIDAR)])
        for index in range(-still, 220 if has_odometry else 0):
            stamp = first + index * SECOND // 50
            base = drive.truth([max(stamp, first)])[0] @ invert(IMU_FROM_LIDAR)
            wheel = make_pose(rotation_exp(np.array([0, index / 3, 0])), (0.5, 0.5, 0))
            links = [("odom", "base_link", base), ("base_link", "wheel", wheel)]
            if index % 50 == 0:
                links.append(("map", "odom", MAP_FROM_ODOM))
            bag.write("/tf", stamp + SECOND // 20, bag.compose.transforms(stamp, links))
        for each in messages:
            if isinstance(each, Imu):
                bag.imu(each)
            else:
                pose = frame_from_odom @ drive.truth([each.stamp])[0] if in_fixed_frame else np.eye(4)
                bag.scan(moved(each, pose), "velodyne", frame=frame)
    return bag.path


def write_folder(folder, scans, viewpoints=None):
    for index, scan in enumerate(scans):
        row = to_row(np.eye(4) if viewpoints is None else viewpoints[index])[[0, 1, 2, 6, 3, 4, 5]]
        header = "FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nVIEWPOINT {}\nPOINTS {}\nDATA binary\n"
        text = header.format(" ".join(map(str, row)), len(scan.points))
        (folder / f"{index}.pcd").write_bytes(text.encode() + scan.points.astype("<f4").tobytes())
    (folder / "times.txt").write_text("".join(f"{scan.stamp / SECOND:.6f}\n" for scan in scans))
    return folder


def largest_error(found, scans):
    return max(np.abs(ours.points - theirs.points).max() for ours, theirs in zip(found, scans, strict=True))


def verdict(scans, live=False):
    notes = Notes()
    try:
        assert len(list(with_frame_check(iter(scans), notes, live=live))) == len(scans)
    except InputError:
        return "refused"
    return "failed" if "fixed_frame" in notes.problems and notes.problems["fixed_frame"].is_fatal else "accepted"


def as_scans(clouds):
    return [Scan(stamp=EPOCH + index * SECOND // 10, points=points) for index, points in enumerate(clouds)]


@pytest.mark.parametrize(("frame", "still"), [("odom", 0), ("odom", 300), ("map", 0), ("site", 0)])
def test_tf_moves_clouds_back_to_the_lidar(tmp_path, drive, messages, scans, frame, still):
    path = write_robot(tmp_path, drive, messages, frame.replace("site", "odom"), still=still)
    if frame == "site":  # a name that says nothing
        path.write_bytes(path.read_bytes().replace(b"\4\0\0\0odom", b"\4\0\0\0site"))
    read = Read(path)
    assert largest_error(read.scans, scans) < 0.02
    assert [(scan.stamp, scan.offsets) for scan in read.scans] == [(scan.stamp, None) for scan in scans]
    assert np.allclose(read.recording.rig.imu_from_lidar, IMU_FROM_LIDAR)
    assert (read.warnings, read.notes.problems) == ("", {})


def test_the_frame_to_go_back_to_can_be_given(tmp_path, drive, messages, scans):
    path = write_robot(tmp_path, drive, messages, "odom")
    read = Read(path, lidar_frame="base_link")
    assert largest_error(read.scans, [moved(scan, IMU_FROM_LIDAR) for scan in scans]) < 0.02
    assert np.allclose(read.recording.rig.imu_from_lidar, np.eye(4))
    with pytest.raises(InputError, match=r"input.lidar_frame is 'nose'.*os_sensor"):
        Read(path, lidar_frame="nose")


@pytest.mark.parametrize("frame", ["map", "base_link"])
def test_a_rigs_own_points_are_not_moved_whatever_the_frame_is_called(tmp_path, drive, messages, scans, frame):
    read = Read(write_robot(tmp_path, drive, messages, frame, in_fixed_frame=False))
    assert (largest_error(read.scans, scans), read.notes.problems) == (0, {})


def test_scans_after_the_last_transform_are_counted(tmp_path, drive):
    read = Read(write_robot(tmp_path, drive, list(drive.messages(5.0)), "odom"))
    assert len(read.scans) == 44
    assert "that /tf does not cover: 6" in read.warnings


def test_a_bag_without_odometry_is_refused_by_cause(tmp_path, drive, messages):
    with pytest.raises(InputError, match=CAUSE):
        Read(write_robot(tmp_path, drive, messages, "odom", has_odometry=False))


def test_a_registered_topic_is_not_merged_with_the_raw_one(tmp_path, scans):
    with BagWriter(tmp_path, "bag") as bag:
        bag.links(EPOCH, [("camera_init", "lidar", np.eye(4))], "/tf")
        bag.scan(scans[0], "velodyne", "/raw")
        bag.write("/registered", EPOCH, bag.compose.cloud(EPOCH, "camera_init", as_cloud(scans[0], "untimed")[1]))
    with pytest.raises(InputError, match="several LiDAR topics"):
        Read(bag.path)


@pytest.mark.parametrize("in_fixed_frame", [True, False])
def test_viewpoints_are_used_if_the_points_agree(tmp_path, drive, scans, in_fixed_frame):
    poses = drive.truth([scan.stamp for scan in scans])
    read = Read(write_folder(tmp_path, list(map(moved, scans, poses)) if in_fixed_frame else scans, poses))
    assert largest_error(read.scans, scans) < 1e-4
    assert (read.scans[0].offsets is None) == in_fixed_frame
    assert (read.warnings, read.notes.problems) == ("", {})


@pytest.mark.parametrize("in_fixed_frame", [True, False])
def test_the_viewpoint_of_a_parked_sensor(tmp_path, scans, in_fixed_frame):
    scan = moved(scans[0], MAP_FROM_ODOM) if in_fixed_frame else scans[0]
    assert largest_error(Read(write_folder(tmp_path, [scan], [MAP_FROM_ODOM])).scans, scans[:1]) < 1e-3


def test_a_fixed_frame_is_detected_after_a_standstill_and_live(drive, scans):
    clouds = [transform(drive.truth([scan.stamp])[0], scan.points) for scan in scans]
    assert verdict(as_scans(clouds[:1] * 300 + clouds)) == "refused"
    assert verdict(as_scans(clouds[:1] * 1600 + clouds)) == "failed"
    assert verdict(as_scans(clouds), live=True) == "failed"


def test_scans_beyond_any_lidars_reach_give_a_result_that_is_called_wrong(tmp_path, drive, scans):
    far = make_pose(None, (2000, 0, 0))
    read = Read(write_folder(tmp_path, [moved(scan, far @ drive.truth([scan.stamp])[0]) for scan in scans[:6]]))
    assert np.abs(np.median(read.scans[3].points, axis=0)).max() < 2
    assert read.notes.problems["fixed_frame"].is_fatal


def test_one_real_scan_far_from_its_origin_is_only_warned_of(data):
    read = Read(data / "bags/no_point_times.bag")
    assert "1299 m from their frame's origin" in read.warnings
    assert (len(read.scans), read.notes.problems) == (1, {})


@pytest.mark.parametrize(("height", "degrees"), [(100, 70), (100, 38), (300, 38), (300, 15)])
@pytest.mark.parametrize("in_base_link", [False, True])
def test_a_narrow_field_far_from_the_ground_is_in_its_own_frame(tmp_path, height, degrees, in_base_link):
    rng, clouds = np.random.default_rng(1), []
    for step in range(40):  # it climbs and rocks
        spot = np.tan(np.radians(degrees / 2)) * rng.random(3000) * np.exp(2j * np.pi * rng.random(3000))
        rays = np.column_stack([np.ones(3000), spot.real, spot.imag])
        points = rays * ((height + step / 2) / (1 + 0.2 * np.sin(step / 5) * spot.real))[:, None]
        clouds.append(points[:, [2, 1, 0]] * [1, 1, -1] if in_base_link else points)
    read = Read(write_folder(tmp_path, as_scans(clouds)))
    assert (largest_error(read.scans, as_scans(clouds)), read.warnings, read.notes.problems) == (0, "", {})


@pytest.mark.parametrize("degrees", [180, 35])
@pytest.mark.parametrize("returns", [True, False])
def test_a_lorry_that_stops_before_a_parked_sensor_is_no_travel(degrees, returns):
    points, clouds = scenes.street(beams=32, columns=1200).sweep(0).scan.points, []
    points = points[np.abs(np.arctan2(points[:, 1], points[:, 0])) <= np.radians(degrees)]
    for nose in np.linspace(-3, 3, 60):
        struck = points * (2 / np.maximum(points[:, :1], 1e-6))
        is_hidden = (points[:, 0] > 2) & (struck[:, 1] < nose)
        clouds.append(np.where(is_hidden[:, None], struck, points) if returns else points[~is_hidden])
    assert verdict(as_scans(np.add(cloud, [1.5, 0, 1.5]) for cloud in clouds)) == "accepted"


def real(data, name, count=150):
    """Scans, and their poses from the first one's."""
    found = Read(data / name / "scans").scans[:count]
    rows = np.loadtxt(data / name / ("reference.tum" if name == "nclt" else "truth.tum"))
    poses = [from_row(rows[np.abs(rows[:, 0] - scan.stamp / SECOND).argmin(), 1:]) for scan in found]
    return found, [invert(poses[0]) @ pose for pose in poses]


@pytest.mark.parametrize(("name", "outcome"), [("kitti00", "refused"), ("hilti", "failed"), ("nclt", "failed")])
def test_real_scans_are_detected_once_they_are_in_a_fixed_frame(data, tmp_path, name, outcome):
    found, poses = real(data, name)
    assert verdict(found) == "accepted"
    for offset in ((0, 0, 0), (30, -20, 0), (200, 0, 0)):
        registered = [moved(scan, make_pose(None, offset) @ pose) for scan, pose in zip(found, poses, strict=True)]
        assert verdict(registered) == outcome
    for written in (registered[:30], found[:30]):
        viewpoints = [make_pose(None, offset) @ pose for pose in poses]
        assert largest_error(Read(write_folder(tmp_path, written, viewpoints)).scans, found[:30]) < 1e-3


def test_real_raw_sweeps_in_a_map_frame_are_refused(kitti, kitti_truth, tmp_path):
    found = Read(kitti).scans[:30]
    places = kitti_truth([scan.stamp / SECOND for scan in found])
    heading = rotation_exp(np.array([0, 0, np.arctan2(*(places[-1] - places[0])[1::-1])]))  # the road is straight
    registered = [moved(scan, make_pose(heading, place - places[0])) for scan, place in zip(found, places, strict=True)]
    with pytest.raises(InputError, match=CAUSE):
        Read(write_folder(tmp_path, registered))

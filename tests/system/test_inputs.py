"""Real recordings with no flags, live sensors replayed, and the doctor."""

import json
import socket
import time

import numpy as np
import pytest
from support import scenes
from support.bags import BagWriter
from support.packets import captured, free_udp_ports, livox_packets
from support.processes import Running, loopline, wait_for
from support.slam import ate, scans_of

import loopline as api
from loopline_ingest.packets.livox import Livox
from loopline_shared.messages import Imu, Scan


@pytest.mark.parametrize(
    ("name", "scans"),
    [
        ("bags/ouster_ros1_profile.mcap", 2),
        ("bags/no_point_times.bag", 1),
        ("bags/vlp16_packets", 4),
        ("pcap/sample_velodyne_vlp16_gps.pcap", 4),
        ("pcap/OS-1-128_v2.3.0_1024x10_lb_n3.pcap", 3),
    ],
)
def test_each_real_recording_maps_with_no_flags(data, tmp_path, name, scans):
    done = loopline("run", data / name, "-o", tmp_path)
    assert done.returncode == 0, done.stderr
    assert len(np.loadtxt(tmp_path / "trajectory.tum", ndmin=2)) == scans
    assert (tmp_path / "map.pcd").stat().st_size > 16 * 500


def test_the_doctor_names_a_gap_a_unit_and_a_clock(tmp_path):
    drive = scenes.street(beams=8)
    messages = list(drive.messages(3.0))
    with BagWriter(tmp_path, "bag") as bag:
        bag.drive(messages[:30] + messages[40:], drive.imu_from_lidar, "ouster", units=(9.80665, 1), clock=5 * 10**9)
    done = loopline("doctor", bag.path)
    assert done.returncode == 0, done.stderr
    for words in ("10.0 Hz", "the longest 0.60 s", "the IMU clock is +5.000 s", "input.acceleration_unit", "field 't'"):
        assert words in done.stdout


def replay(packets, ports):
    """At half speed, so that a busy machine keeps up."""
    began = time.monotonic()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sensor:
        for seconds, port, payload in packets:
            time.sleep(max(0, began + 2 * (seconds - packets[0][0]) - time.monotonic()))
            sensor.sendto(payload, ("127.0.0.1", ports[port]))


def pose_after(http, stamp):
    return wait_for(lambda: (pose := http.get("/v1/pose").json()).get("stamp", 0) > stamp and pose)


def test_a_livox_that_stops_and_returns(tmp_path):
    drive, ports = (
        scenes.street(speed=2.0, imu_from_lidar=Livox.imu_from_lidar, beams=16, columns=400),
        free_udp_ports(),
    )
    packets = sorted((stamp / 1e9, *rest) for each in drive.messages(8.0) for stamp, *rest in livox_packets(each))
    start = packets[0][0]
    with Running("up", "livox://127.0.0.1:{},{}".format(*ports), "--port", 0, "--dir", tmp_path) as up:
        http = up.http()
        replay([each for each in packets if each[0] < start + 3], ports)
        assert np.linalg.norm(pose_after(http, start + 2.5)["velocity"]) == pytest.approx(2, abs=0.3)
        up.expect("has sent no scan")
        replay([each for each in packets if each[0] > start + 5], ports)
        assert np.linalg.norm(pose_after(http, start + 7.5)["velocity"]) == pytest.approx(2, abs=0.3)
        assert up.stop() == 0
    assert "LiDAR stopped sending" in " ".join(json.loads((tmp_path / "summary.json").read_text())["warnings"])


@pytest.mark.parametrize("sensor", ["velodyne", "ouster"])
def test_a_real_capture_replayed_as_a_sensor(data, sensor):
    ports, pattern = free_udp_ports(), "*velodyne*" if sensor == "velodyne" else "OS*"
    packets = captured(next(data.glob(f"pcap/{pattern}.pcap")))
    flags = [word for file in data.glob(f"pcap/{pattern}.json") for word in ("--set", f"input.metadata={file}")]
    with Running("up", f"{sensor}://127.0.0.1:{ports[0]},{ports[1]}", "--port", 0, *flags) as up:
        http = up.http()
        replay([(10 * seconds, int(len(payload) < 1000), payload) for seconds, _, payload in packets], ports)
        assert np.linalg.norm(pose_after(http, 0)["position"]) < 3


def test_a_sender_feeds_a_running_system(network, tmp_path):
    host, drive = network.host(), scenes.street(beams=16)
    messages = list(drive.messages(3.0))

    def send():
        with api.Sender(imu_from_lidar=drive.imu_from_lidar, live=False) as sender:
            for each in messages:
                if isinstance(each, Imu):
                    sender.send_imu(each.stamps / 1e9, each.acceleration, each.angular_velocity)
                else:
                    sender.send_scan(each.stamp / 1e9, each.points, each.offsets, each.intensity)
        pose_after(http, messages[-1].stamp / 1e9 - 0.01)
        return wait_for(lambda: len(rows := api.Client().trajectory()) == 30 and rows.tolist())

    with Running("up", prefix=host.prefix) as up:
        http = host.call(up.http)
        rows = np.array(host.call(send))
    assert ate(rows[:, 1:4], drive.truth([scan.stamp for scan in scans_of(messages)])) < 0.03


def test_ros2_topics_in_and_odometry_tf_and_the_map_out(network):
    from support.bags import as_cloud

    from loopline_ingest.ros.composing import Composer
    from loopline_ingest.ros.live.dds import DdsParticipant

    host, drive, compose = network.host(), scenes.street(beams=16, columns=300), Composer(ros1=False)
    wanted, received = {"/loopline/odometry", "/tf", "/map", "/loopline/cloud"}, {}

    def robot():
        graph = DdsParticipant(7)

        def has_all():
            graph.discover()
            graph.subscribe({topic for topic in graph.topics if topic.name in wanted})
            received.update((topic.name, data) for topic, data in graph.take(0))
            return received.keys() == wanted

        graph.send("/tf_static", compose.transforms(0, [("imu", "lidar", drive.imu_from_lidar)]), latched=True)
        for each in drive.messages():
            if isinstance(each, Scan):
                graph.send("/points", compose.cloud(each.stamp, "lidar", as_cloud(each, "velodyne")[1]))
                if has_all():
                    return
            else:
                for sample in zip(each.stamps.tolist(), each.acceleration, each.angular_velocity, strict=True):
                    graph.send("/imu", compose.imu(sample[0], "imu", *sample[1:]))
                    time.sleep(0.012)
        wait_for(has_all)  # the map may come after the drive

    with Running("up", "ros2://7", prefix=host.prefix) as up:
        host.call(up.http)
        host.call(robot)
        assert received.keys() == wanted
    odometry = compose.types.deserialize_cdr(received["/loopline/odometry"], "nav_msgs/msg/Odometry")
    assert (odometry.header.frame_id, odometry.child_frame_id) == ("odom", "imu")
    assert odometry.twist.twist.linear.x == pytest.approx(6, abs=0.5)
    assert {-1, 0, 100} == set(
        compose.types.deserialize_cdr(received["/map"], "nav_msgs/msg/OccupancyGrid").data.tolist()
    )

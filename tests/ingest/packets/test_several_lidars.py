"""Several LiDARs' packets are kept apart, and merge as their clouds do in a bag."""

import copy
import json
from collections import Counter

import numpy as np
import pytest
from scipy.spatial import KDTree
from support import scenes
from support.bags import BagWriter, Read
from support.ouster import FIXTURES, Reference, too_large
from support.packets import ethernet_frames, livox_packets, write_capture

from loopline_ingest.packets.delays import Delay
from loopline_ingest.packets.kinds import Datagram
from loopline_ingest.packets.network.capture import open_capture, read_datagrams
from loopline_ingest.recording import Notes
from loopline_shared.config.layers import load_settings
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import from_row, invert, transform

FRONT, REAR = "192.0.2.1", "192.0.2.2"
POSE = [-1.0, 0.2, 0.1, 0.0, 0.0, 1.0, 0.0]
BOTH = [{"address": FRONT}, {"address": REAR, "pose": POSE}]


def two_ousters(folder, profile, sender, ports, extrinsic=None):
    """Adds a sensor whose packets come just before the first's, and whose IMU reads otherwise."""
    reference = Reference(FIXTURES / f"{profile}.npz", folder)
    metadata, datagrams = copy.deepcopy(reference.metadata), []
    metadata["sensor_info"]["prod_sn"] = "5"
    metadata["config_params"] |= {"udp_port_lidar": ports[0], "udp_port_imu": ports[1]}
    metadata["ouster-sdk"]["extrinsic"] = extrinsic or metadata["ouster-sdk"]["extrinsic"]
    (folder / "drive_1.json").write_text(json.dumps(metadata))
    for own in reference.datagrams:
        payload = bytearray(own.payload)
        if profile != "LEGACY":
            payload[7:12] = (5).to_bytes(5, "little")
        if own.port == 7503:
            at = 24 if profile == "LEGACY" else 144
            payload[at : at + 4] = np.float32(3).tobytes()
        datagrams += [Datagram(own.time, sender, ports[own.port - 7502], bytes(payload)), own]
    write_capture(reference.capture, ethernet_frames(datagrams))
    return reference


@pytest.mark.parametrize(
    ("profile", "sender", "ports"),
    [
        ("LEGACY", "127.0.0.1", (7504, 7505)),  # ouster-cli gives every sensor this address
        ("RNG15_RFL8_NIR8", "127.0.0.1", (7504, 7505)),
        ("RNG15_RFL8_NIR8", "127.0.0.1", (7502, 7503)),
        ("RNG15_RFL8_NIR8", REAR, (7502, 7503)),
    ],
)
def test_a_second_ouster_is_left_out_with_its_imu_and_counted(tmp_path, profile, sender, ports):
    reference = two_ousters(tmp_path, profile, sender, ports)
    assert too_large(reference.differences()) == {}
    assert reference.notes.skipped == {
        f"Ouster LiDAR packets from {sender} to port {ports[0]}": 4,
        f"Ouster IMU packets from {sender} to port {ports[1]}": 20 if profile == "LEGACY" else 4,
    }
    assert "input.lidars" in reference.notes.warnings[0]


@pytest.mark.parametrize("by", ["metadata", "port"])
def test_the_second_ouster_can_be_chosen_and_its_imu_port_is_the_metadatas(tmp_path, by):
    reference = two_ousters(tmp_path, "LEGACY", "127.0.0.1", (7504, 9000))
    choice = {"metadata": str(tmp_path / "drive_1.json")} if by == "metadata" else {"lidars": [{"port": 7504}]}
    feed = open_capture(reference.capture, InputSettings(**choice), Notes())
    assert [each.data.acceleration[0] for each in feed.arrivals if each.sensor == "IMU"] == [3 * 9.80665] * 20


def test_imus_that_cannot_be_told_apart_are_not_used(tmp_path):
    read = Read(two_ousters(tmp_path, "LEGACY", "127.0.0.1", (7504, 7503)).capture)
    assert len(read.scans) == 2 and not read.imus
    assert "give each sensor its own udp_port_imu" in read.warnings


def test_ousters_merge_by_the_extrinsics_in_their_metadata(tmp_path):
    first = np.reshape(Reference(FIXTURES / "LEGACY.npz", tmp_path).metadata["ouster-sdk"]["extrinsic"], (4, 4))
    second = (first @ from_row(POSE)).ravel().tolist()
    capture = two_ousters(tmp_path, "RNG15_RFL8_NIR8", "127.0.0.1", (7502, 7503), second).capture
    merged, alone = Read(capture), Read(capture, metadata=str(tmp_path / "drive_0.json"))
    assert (len(merged.scans), merged.recording.rig.lidars, merged.warnings) == (2, 2, "")
    for both, one in zip(merged.scans, alone.scans, strict=True):
        far = one.points[np.linalg.norm(one.points, axis=1) > 0.7]
        assert np.allclose(both.points, np.vstack([one.points, transform(from_row(POSE), far)]), atol=1e-3)
    assert np.array_equal(merged.imus[0].acceleration, alone.imus[0].acceleration)


def test_a_bag_of_two_ousters_gives_the_chosen_one_its_own_metadata_and_imu(tmp_path):
    sensors = {"/a": "LEGACY", "/b": "RNG15_RFL8_NIR8"}
    with BagWriter(tmp_path, "bag") as bag:
        for name, profile in sensors.items():
            reference = Reference(FIXTURES / f"{profile}.npz", tmp_path)
            messages = [("metadata", 1, "std_msgs/msg/String", json.dumps(reference.metadata).encode())]
            for each in reference.datagrams:
                topic = "lidar_packets" if each.port == 7502 else "imu_packets"
                messages.append((topic, each.time, "ouster_ros/msg/PacketMsg", each.payload))
            for topic, time, kind, content in messages:
                bag.write_raw(f"{name}/{topic}", time, kind, len(content).to_bytes(4, "little") + content)
    read = Read(bag.path, lidar_topic="/b/lidar_packets")
    assert len(read.scans) == 2
    assert np.array_equal(np.concatenate([imu.stamps for imu in read.imus]), reference.sdk["imu_times"])


@pytest.fixture(scope="module")
def sweeps():
    """Each sweep as the front LiDAR sees it, and as the rear one does."""
    drive = scenes.street(beams=16, columns=200)
    front = [drive.sweep(index).scan for index in range(8)]
    turned = invert(from_row(POSE)).astype(np.float32)
    return front, [scan.model_copy(update={"points": transform(turned, scan.points)}) for scan in front]


def two_livoxes(path, sweeps, clock=0, rear_from=0):
    """The rear one's stamps are `clock` ns ahead."""
    datagrams = []
    for sender, scans, ahead in [(FRONT, sweeps[0], 0), (REAR, sweeps[1][rear_from:], clock)]:
        for scan in scans:
            packets = livox_packets(scan.model_copy(update={"stamp": scan.stamp + ahead}))
            ends = (stamp - ahead + 100 * int.from_bytes(packet[3:5], "little") for stamp, _, packet in packets)
            datagrams += [Datagram(end, sender, 56301, each[2]) for end, each in zip(ends, packets, strict=True)]
    return write_capture(path, ethernet_frames(sorted(datagrams, key=lambda each: each.time)))


@pytest.mark.parametrize("clock", [0, 230_000_000, -40 * 10**9], ids=["PTP", "powered together", "far apart"])
def test_two_livoxes_merge_with_each_point_at_its_time(tmp_path, sweeps, clock):
    read = Read(two_livoxes(tmp_path / "two.pcap", sweeps, clock), lidars=BOTH, use_imu=False)
    alone = Read(tmp_path / "two.pcap", lidars=BOTH[:1], use_imu=False)
    assert (len(read.scans), read.warnings) == (len(alone.scans), "")
    for both, one in zip(read.scans[1:-1], alone.scans[1:-1], strict=True):
        # Both saw the same points at the same times, so each of the rear's must land on one of the front's.
        count = len(one.points)
        assert len(both.points) == pytest.approx(2 * count, rel=0.02)
        apart, nearest = KDTree(one.points).query(both.points[count:])
        assert np.quantile(apart, 0.98) < 0.002
        assert np.quantile(np.abs(both.offsets[count:] - one.offsets[nearest]), 0.98) < 1e-4


def test_a_lidar_that_starts_late_is_taken_up_and_one_that_never_does_is_named(tmp_path, sweeps):
    lidars = [*BOTH, {"port": 56302, "pose": POSE}]
    read = Read(two_livoxes(tmp_path / "two.pcap", sweeps, rear_from=5), lidars=lidars, use_imu=False)
    assert len(read.scans[6].points) > 1.8 * len(read.scans[2].points)
    assert read.warnings.startswith("the LiDAR on port 56302 is silent") and "|" not in read.warnings


def test_a_real_velodyne_merges_with_a_real_ouster(data, tmp_path):
    ouster, velodyne = (list(read_datagrams(next(data.glob(f"pcap/{x}*.pcap")), Notes())) for x in ("OS", "sample"))
    shift = ouster[0].time - velodyne[0].time
    datagrams = sorted([*ouster, *(each._replace(time=each.time + shift) for each in velodyne)], key=lambda x: x.time)
    capture, metadata = write_capture(tmp_path / "two.pcap", ethernet_frames(datagrams)), next(data.glob("pcap/*.json"))
    above = {"port": 2368, "pose": [0, 0, 200, 0, 0, 0, 1]}
    read = Read(capture, lidars=[{"port": 7502}, above], metadata=str(metadata))
    counts = Counter(read.scans[1].points[:, 2] > 150)
    assert counts[True] > 15_000 and counts[False] > 50_000 and read.imus


@pytest.mark.parametrize(
    ("lidars", "words"),
    [
        (f"[{{address: {FRONT}}}, {{address: {REAR}}}]", f"the LiDAR {REAR} needs a pose"),
        (f"[{{address: {FRONT}}}, {{pose: {POSE}}}]", "needs an address or a port"),
        ("[{address: 192.0.2.7}]", f"has no LiDAR 192.0.2.7; skipped Livox LiDAR packets from {FRONT} to port 56301"),
        ("[{address: front}]", "input.lidars.*'front' does not appear to be an IPv4 or IPv6 address"),
        ("[{port: 1, pos: [1]}]", "input.lidars.*no 'pos', only address, port, pose"),
    ],
)
def test_a_wrong_list_of_lidars_is_refused_by_its_cause(tmp_path, sweeps, lidars, words):
    with pytest.raises(InputError, match=words):
        settings = load_settings(assignments=[f"input.lidars={lidars}"]).input
        open_capture(two_livoxes(tmp_path / "two.pcap", sweeps), settings, Notes())


def test_a_clock_that_drifts_and_is_set_back_is_followed():
    main, other, rng = Delay(), Delay(), np.random.default_rng(0)
    for time in range(0, 600 * 10**9, 5 * 10**7):
        ahead = 10**8 - time // 20_000 - 10**10 * (time > 300 * 10**9)  # 50 ppm
        main.add(time + int(rng.exponential(2e6)), time)
        other.add(time + int(rng.exponential(2e6)), time + ahead)
        assert time % (300 * 10**9) < 10**9 or abs(other.offset_to(main) + ahead) < 10**6

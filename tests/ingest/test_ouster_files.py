"""What Ouster's own tools save is read, or refused by its cause."""

import numpy as np
import pytest
from support.bags import BagWriter, Read

from loopline_ingest.packets.capture import read_datagrams
from loopline_ingest.packets.datagrams import open_datagrams
from loopline_ingest.packets.ouster import find_metadata
from loopline_ingest.recording import IMU, Notes
from loopline_ingest.ros.containers.reader import Bag
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError


def test_a_capture_named_by_ouster_cli_finds_its_metadata(data):
    read = Read(data / "ouster/windowed_frame1.pcap")
    (scan,) = read.scans
    assert np.ptp(scan.offsets) == pytest.approx(0.05, abs=0.002)  # its window is half a turn
    assert np.linalg.norm(read.imus[0].acceleration, axis=1).mean() == pytest.approx(9.8, abs=0.6)
    assert read.warnings == ""


def test_firmware_3_2_imu_packets_are_read_beside_lidar_packets(data):
    capture, settings, notes = data / "ouster/windowed_frame1.pcap", InputSettings(), Notes()
    lidar = [each for each in read_datagrams(capture, notes) if len(each.payload) > 1000]
    datagrams = iter([*lidar, *read_datagrams(data / "ouster/imu_zm_no_lidar.pcap", notes)])
    feed = open_datagrams(datagrams, datagrams, lambda _: find_metadata(capture, settings), settings, notes)
    stamps, forces, rates = zip(*(each.data for each in feed.arrivals if each.sensor == IMU), strict=True)
    assert len(stamps) == 64
    assert np.allclose(np.diff(stamps) / 1e9, 1 / 640, rtol=0.05)
    assert np.linalg.norm(np.mean(forces, axis=0)) == pytest.approx(9.8, abs=0.2)
    assert np.abs(rates).max() < 0.1
    assert notes.warnings == []


def test_firmware_3_2_metadata_is_understood(data):
    assert find_metadata(data / "ouster/imu_zm_no_lidar.pcap", InputSettings()).packet_size == 24832


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("imu_zm_no_lidar.pcap", "Ouster's IMU packets, but none of its LiDAR packets.*udp_port_lidar"),
        ("osf_fw_3.2_10scans.osf", r"OSF file.*ouster-cli source osf_fw_3.2_10scans.osf save osf_fw_3.2_10scans.pcap"),
        ("windowed_frame1_0.json", r"Did you mean .*windowed_frame1.pcap"),
    ],
)
def test_what_cannot_be_mapped_is_refused_with_the_fix(data, name, words):
    with pytest.raises(InputError, match=words):
        Read(data / "ouster" / name)


def test_a_bag_of_raw_packets_needs_its_metadata(data, tmp_path):
    whole = data / "ouster/512x10_raw.bag"
    read = Read(whole)
    assert (len(read.scans), read.warnings) == (1, "")
    with BagWriter(tmp_path, "bag") as bag:
        for message in Bag([whole], Notes()).read(["/os_node0/lidar_packets"]):
            bag.write_raw(message.topic, message.time, "ouster_ros/msg/PacketMsg", bytes(message.data))
    with pytest.raises(InputError, match=r"need the sensor's metadata: put it at .*drive\.json"):
        Read(bag.path)

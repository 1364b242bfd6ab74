"""What Ouster's own tools save is read, or refused by its cause."""

import json
import shlex

import numpy as np
import pytest
from support.bags import BagWriter, Read
from support.ouster import FIXTURES, Reference, too_large

from loopline_ingest.packets.network.capture import read_datagrams
from loopline_ingest.packets.ouster.decoder import Ouster
from loopline_ingest.packets.ouster.metadata import find_metadata
from loopline_ingest.recording import Notes
from loopline_ingest.ros.containers.reader import Bag
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError


def test_the_fixtures_hold_all_13_profiles():
    assert len([path for path in FIXTURES.glob("*.npz") if path.stem.isupper()]) == 13


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.npz")), ids=lambda path: path.stem)
def test_points_and_imu_samples_are_the_sdks(path, tmp_path):
    reference = Reference(path, tmp_path)
    assert too_large(reference.differences()) == {}
    assert reference.notes.warnings == []
    (metadata,) = find_metadata(reference.capture, InputSettings())
    in_sensor, in_body = reference.sdk["sensor_and_body"]
    assert np.allclose(metadata.body_from_sensor @ [*in_sensor, 1], [*in_body, 1])


def test_a_later_file_of_a_split_recording_finds_the_metadata(tmp_path):
    reference = Reference(FIXTURES / "LEGACY.npz", tmp_path)
    assert too_large(reference.differences(reference.capture.rename(tmp_path / "drive-2.pcap"))) == {}


def test_the_metadata_of_another_sensor_is_used_with_a_warning(tmp_path):
    reference = Reference(FIXTURES / "RNG15_RFL8_NIR8.npz", tmp_path)
    reference.metadata["sensor_info"]["prod_sn"] = "77"
    (tmp_path / "drive_0.json").write_text(json.dumps(reference.metadata))
    assert too_large(reference.differences()) == {}
    assert "describes Ouster 77, but the packets are from Ouster 122200000001" in reference.notes.warnings[0]


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("udp_profile_lidar", "RNG99", "profile is RNG99; these are known: LEGACY"),
        ("beam_azimuth_angles", [float("nan")] * 16, "a beam's angle is not a number"),
        ("header_type", "NEW", "header type is NEW"),
        ("udp_profile_lidar", "RNG19_RFL8_SIG16_NIR16", "packets of 1280 bytes from 127.0.0.1: 4 .*implies 3328"),
    ],
)
def test_metadata_that_does_not_fit_is_named_as_the_cause(tmp_path, key, value, words):
    reference = Reference(FIXTURES / "RNG15_RFL8_NIR8.npz", tmp_path)
    reference.metadata["ouster-sdk"][key] = value  # the last heading wins
    (tmp_path / "drive_0.json").write_text(json.dumps(reference.metadata))
    with pytest.raises(InputError, match=words):
        Read(reference.capture)


def test_the_command_that_converts_an_osf_can_be_pasted(tmp_path):
    (path := tmp_path / "site one.osf").write_bytes(b"OSF$")
    with pytest.raises(InputError) as error:
        Read(path)
    command = shlex.split(str(error.value).partition("convert it with: ")[2])
    assert command == ["ouster-cli", "source", str(path), "save", "site one.pcap"]


def test_a_capture_named_by_ouster_cli_finds_its_metadata(data):
    read = Read(data / "ouster/windowed_frame1.pcap")
    (scan,) = read.scans
    assert np.ptp(scan.offsets) == pytest.approx(0.05, abs=0.002)  # its window is half a turn
    assert np.linalg.norm(read.imus[0].acceleration, axis=1).mean() == pytest.approx(9.8, abs=0.6)
    assert read.warnings == ""


def test_real_imu_packets_of_firmware_3_2(data):
    capture, notes = data / "ouster/imu_zm_no_lidar.pcap", Notes()
    sensor = Ouster(*find_metadata(capture, InputSettings()), notes)
    packets = [each.payload for each in read_datagrams(capture, notes) if each.port == sensor.metadata.imu_port]
    stamps, forces, rates = zip(*(sample for packet in packets for sample in sensor.feed(packet)), strict=True)
    assert len(stamps) == 64
    assert np.allclose(np.diff(stamps) / 1e9, 1 / 640, rtol=0.05)
    assert np.linalg.norm(np.mean(forces, axis=0)) == pytest.approx(9.8, abs=0.2)
    assert np.abs(rates).max() < 0.1
    assert notes.warnings == []


def test_firmware_3_2_metadata_is_understood(data):
    assert find_metadata(data / "ouster/imu_zm_no_lidar.pcap", InputSettings())[0].layout.size == 24832


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("imu_zm_no_lidar.pcap", "Ouster's IMU packets, but none of its LiDAR packets.*udp_port_lidar"),
        (
            "osf_fw_3.2_10scans.osf",
            r"OSF file.*ouster-cli source /.*/osf_fw_3.2_10scans.osf save osf_fw_3.2_10scans.pcap",
        ),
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

"""Sensors' own packets are decoded, and a damaged capture gives scans or a clear error."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import scenes
from support.bags import Read
from support.packets import livox_packets

from loopline_ingest.packets.livox import Livox
from loopline_shared.errors import InputError

OUSTER, VELODYNE = "pcap/OS-1-128_v2.3.0_1024x10_lb_n3.pcap", "pcap/sample_velodyne_vlp16_gps.pcap"


def test_a_real_velodyne_capture(data):
    read = Read(data / VELODYNE)
    scan = max(read.scans, key=lambda scan: len(scan.points))
    ranges = np.linalg.norm(scan.points, axis=1)
    off_beam = np.radians(np.abs(np.degrees(np.arcsin(scan.points[:, 2] / ranges)) % 2 - 1)) * ranges
    assert off_beam.max() < 0.013  # its beams are at odd degrees, and start up to 11 mm from its origin
    assert np.ptp(scan.offsets) == pytest.approx(0.1, abs=0.01)
    assert read.fixes


def test_a_real_ouster_capture(data):
    read = Read(data / OUSTER)
    assert np.allclose(np.diff([scan.stamp for scan in read.scans]) / 1e9, [0.1, 0.1], atol=0.002)
    assert np.linalg.norm(read.imus[0].acceleration, axis=1).mean() == pytest.approx(9.8, abs=1.5)
    assert read.imus[0].stamps[0] < read.scans[0].stamp < read.imus[0].stamps[-1] < read.scans[-1].stamp


def test_an_ouster_capture_without_its_json_says_where_to_put_it(data, tmp_path):
    (tmp_path / "drive.pcap").symlink_to(data / OUSTER)
    with pytest.raises(InputError, match=r"drive\.json"):
        Read(tmp_path / "drive.pcap")


def test_livox_packets_give_back_their_points():
    scan, sensor = scenes.street(beams=8).sweep(3).scan, Livox()
    clouds = [raw for *_, packet in livox_packets(scan) for raw in sensor.feed(packet)] + sensor.finish()
    assert np.allclose(np.column_stack([clouds[0].fields[axis] for axis in "xyz"]), scan.points, atol=1e-3)
    assert np.allclose((clouds[0].stamp - scan.stamp + clouds[0].fields["t"]) / 1e9, scan.offsets, atol=0.005)


@pytest.mark.parametrize("name", [OUSTER, VELODYNE])
@given(changes=st.lists(st.tuples(st.integers(0, 200) | st.integers(0, 299_999), st.integers(0, 255)), max_size=30))
def test_a_damaged_capture_gives_scans_or_a_clear_error(data, tmp_path_factory, name, changes):
    content, path = bytearray((data / name).read_bytes()[:400_000]), tmp_path_factory.getbasetemp() / "damaged.pcap"
    for at, value in changes:
        content[at] = value
    path.write_bytes(content)
    metadata = str(next((data / "pcap").glob("*.json"))) if name == OUSTER else None
    with contextlib.suppress(InputError):
        assert all(np.isfinite(scan.points).all() for scan in Read(path, metadata=metadata).scans)

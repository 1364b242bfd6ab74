"""Decodes the Livox Mid-360's packets, by the Livox-SDK2 protocol."""

import struct
from typing import NamedTuple

import numpy as np

from loopline_ingest.folders.point_files import structured
from loopline_ingest.packets.thresholds import SWEEPS
from loopline_ingest.recording import ImuSample, Raw, RawCloud
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import GRAVITY, make_pose

HEADER = struct.Struct("<BHHH3xB17xQ")  # version, length, time span in 0.1 us, points, data type, time in ns
CONTROL_START = b"\xaa\0"  # the first byte and the version of a control frame
_IMU = 0
_POINTS = {  # by data type: the record of a point, and the metres in one step of its coordinates
    1: (np.dtype([("xyz", "<i4", 3), ("reflectivity", "u1"), ("tag", "u1")]), 1e-3),
    2: (np.dtype([("xyz", "<i2", 3), ("reflectivity", "u1"), ("tag", "u1")]), 1e-2),
}


class _PointPacket(NamedTuple):
    """The decoded points of one packet."""

    stamp: int  # ns
    xyz: Array  # (N, 3) metres, LiDAR frame
    reflectivity: Array  # (N,) 0 to 255
    offsets: Array  # (N,) ns from the scan's first packet


def is_livox(packet: bytes) -> bool:
    return len(packet) > HEADER.size and HEADER.unpack_from(packet)[:2] == (0, len(packet))


def is_imu(packet: bytes) -> bool:
    """Tells a Livox's IMU packet from its points."""
    return bool(HEADER.unpack_from(packet)[4] == _IMU)


def is_control(packet: bytes) -> bool:
    return packet[:2] == CONTROL_START and int.from_bytes(packet[2:4], "little") == len(packet)


class Livox:
    """Decodes a Mid-360's packets into IMU samples and clouds. It implements lidars.Sensor."""

    name = "Livox Mid-360"
    imu_from_lidar = make_pose(None, (-0.011, -0.02329, 0.04412))

    def __init__(self) -> None:
        self.newest_stamp = 0
        self._packets: list[_PointPacket] = []

    def feed(self, packet: bytes) -> list[Raw]:
        if not is_livox(packet):
            raise ValueError("a packet is not a Livox's")
        _, _, span, count, kind, stamp = HEADER.unpack_from(packet)
        stamp %= 2**62
        if kind == _IMU:
            wx, wy, wz, ax, ay, az = np.frombuffer(packet, "<f4", 6, HEADER.size).tolist()
            return [ImuSample(stamp, (ax * GRAVITY, ay * GRAVITY, az * GRAVITY), (wx, wy, wz))]
        if kind not in _POINTS:
            raise ValueError(f"the Livox sends data type {kind}; set it to Cartesian coordinates")
        record, metres_per_step = _POINTS[kind]
        points = np.frombuffer(packet, record, count, HEADER.size)
        self.newest_stamp = stamp + span * 100
        done = (
            self.finish() if self._packets and not 0 <= stamp - self._packets[0].stamp < SWEEPS.livox_duration else []
        )
        start = self._packets[0].stamp if self._packets else stamp
        offsets = stamp - start + np.arange(count) * (span * 100 // max(count, 1))
        xyz = points["xyz"] * np.float32(metres_per_step)
        self._packets.append(_PointPacket(stamp, xyz, points["reflectivity"], offsets))
        return done

    def finish(self) -> list[Raw]:
        packets, self._packets = self._packets, []
        if not packets or packets[-1].stamp - packets[0].stamp < SWEEPS.livox_duration / 2:
            return []
        x, y, z = np.concatenate([packet.xyz for packet in packets]).T
        reflectivity = np.concatenate([packet.reflectivity for packet in packets])
        offsets = np.concatenate([packet.offsets for packet in packets])
        fields = structured({"x": x, "y": y, "z": z, "reflectivity": reflectivity, "t": offsets})
        return [RawCloud(packets[0].stamp, fields)]

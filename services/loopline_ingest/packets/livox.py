"""The Livox Mid-360's packets, by the Livox-SDK2 protocol."""

import struct

import numpy as np

from loopline_ingest.folders.point_files import structured
from loopline_ingest.recording import ImuSample, Raw, RawCloud
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import GRAVITY, make_pose
from loopline_shared.geometry.time import SECOND

HEADER = struct.Struct("<BHHH3xB17xQ")  # version, length, time span in 0.1 us, points, data type, time in ns
_FRAME = SECOND // 10  # its pattern never repeats, so a scan is a stretch of time
_IMU = 0
_POINTS = {
    kind: (np.dtype([("xyz", size, 3), ("reflectivity", "u1"), ("tag", "u1")]), step)
    for kind, size, step in ((1, "<i4", 1e-3), (2, "<i2", 1e-2))
}


def is_livox(packet: bytes) -> bool:
    return len(packet) > HEADER.size and HEADER.unpack_from(packet)[:2] == (0, len(packet))


class Livox:
    name, imu_from_lidar = "Livox Mid-360", make_pose(None, (-0.011, -0.02329, 0.04412))

    def __init__(self) -> None:
        self._packets: list[tuple[int, Array, Array, Array]] = []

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
        points = np.frombuffer(packet, _POINTS[kind][0], count, HEADER.size)
        done = self.finish() if self._packets and not 0 <= stamp - self._packets[0][0] < _FRAME else []
        offsets = (
            stamp - (self._packets[0][0] if self._packets else stamp) + np.arange(count) * (span * 100 // max(count, 1))
        )
        self._packets.append((stamp, points["xyz"] * np.float32(_POINTS[kind][1]), points["reflectivity"], offsets))
        return done

    def finish(self) -> list[Raw]:
        packets, self._packets = self._packets, []
        if not packets or packets[-1][0] - packets[0][0] < _FRAME / 2:
            return []
        xyz, reflectivity, offsets = (np.concatenate(column) for column in list(zip(*packets, strict=True))[1:])
        return [
            RawCloud(
                packets[0][0],
                structured(dict(zip("xyz", xyz.T, strict=True)) | {"reflectivity": reflectivity, "t": offsets}),
            )
        ]

"""Decodes an Ouster's IMU packets, in the legacy profile and in firmware 3.2's ACCEL32_GYRO32_NMEA."""

import math
import struct

from loopline_ingest.recording import ImuSample
from loopline_shared.geometry.se3 import GRAVITY

_LEGACY = struct.Struct("<16xQ6f")  # the gyro's time, which the SDK takes for both; g, degrees a second
_MEASUREMENT = struct.Struct("<Q2xH6f")  # time, status, m/s2, rad/s
_HEAD_BYTES = 32 + 100  # the packet's header and an NMEA block
_FOOT_BYTES = 32
_PACKET_TYPE = 2


def is_imu_packet(packet: bytes) -> bool:
    """Recognises an IMU packet by its size, allowing for the byte that the ROS 1 driver adds."""
    body = len(packet) - _HEAD_BYTES - _FOOT_BYTES
    return _is_legacy(packet) or (body > 1 and packet[0] == _PACKET_TYPE and body % _MEASUREMENT.size <= 1)


def imu_samples(packet: bytes) -> list[ImuSample]:
    if _is_legacy(packet):
        time, ax, ay, az, *rate = _LEGACY.unpack_from(packet)
        wx, wy, wz = map(math.radians, rate)
        force = ax * GRAVITY, ay * GRAVITY, az * GRAVITY
        return [ImuSample(time % 2**62, force, (wx, wy, wz))]
    count = (len(packet) - _HEAD_BYTES - _FOOT_BYTES) // _MEASUREMENT.size
    measurements = _MEASUREMENT.iter_unpack(packet[_HEAD_BYTES : _HEAD_BYTES + count * _MEASUREMENT.size])
    return [
        ImuSample(time % 2**62, (ax, ay, az), (wx, wy, wz))
        for time, status, ax, ay, az, wx, wy, wz in measurements
        if status & 1
    ]


def _is_legacy(packet: bytes) -> bool:
    return len(packet) - _LEGACY.size in (0, 1)

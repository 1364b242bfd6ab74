"""Describes where the values lie in an Ouster's LiDAR packets, for each profile and header type."""

from typing import Any, NamedTuple

import numpy as np

from loopline_shared.arrays import Array


class Profile(NamedTuple):
    """The layout of one pixel. Of two returns, it locates the first."""

    pixel_bytes: int
    range_mask: int
    millimetres: int  # for each step of range
    reflectivity_at: int


PROFILES = {
    "LEGACY": Profile(12, 0xFFFFF, 1, 4),
    "FIVE_WORD_PIXEL": Profile(20, 0x7FFFF, 1, 3),
    "RNG19_RFL8_SIG16_NIR16": Profile(12, 0x7FFFF, 1, 4),
    "RNG19_RFL8_SIG16_NIR16_ZONE16": Profile(12, 0x7FFFF, 1, 4),
    "RNG19_RFL8_SIG16_NIR16_DUAL": Profile(16, 0x7FFFF, 1, 3),
    "RNG19_RFL8_SIG16_ZONE16_DUAL": Profile(16, 0x7FFFF, 1, 3),
    "RNG19_RFL8_SIG16_NIR16_RGB16": Profile(16, 0x7FFFF, 1, 3),
    "RNG19_RFL8_SIG16_NIR16_RGB16_DUAL": Profile(20, 0x7FFFF, 1, 3),
    "RNG15_RFL8_NIR8": Profile(4, 0x7FFF, 8, 2),
    "RNG15_RFL8_WIN8": Profile(4, 0x7FFF, 8, 2),
    "RNG15_RFL8_NIR8_ZONE16": Profile(8, 0x7FFF, 8, 2),
    "RNG15_RFL8_NIR8_DUAL": Profile(8, 0x7FFF, 8, 2),
    "FUSA_RNG15_RFL8_NIR8_DUAL": Profile(8, 0x7FFF, 8, 2),
}
_HEADERS: dict[str, tuple[slice, slice]] = {  # the bytes of the frame_id, and of the serial number
    "STANDARD": (slice(2, 4), slice(7, 12)),
    "FUSA": (slice(4, 8), slice(11, 16)),
}
_NO_HEADER: tuple[slice, slice] = slice(10, 12), slice(0)  # the legacy profile has its frame_id in each column
_MARGIN = 32  # bytes of a packet's header, and of its footer
_COLUMN_HEADER, _LEGACY_COLUMN_MARGINS = 12, 20  # bytes
_LIDAR_TYPE, _ZONE_TYPE = b"\1", b"\3"
_ZONE_BYTES = 680
_SMALLEST = 768  # bytes, of 8 beams in the leanest profile: other protocols' short packets could pass for one


def is_lidar_packet(packet: bytes) -> bool:
    """Recognises a LiDAR packet without metadata: its columns hold a multiple of 8 beams, or of 16 if legacy."""
    size = len(packet)
    if size < _SMALLEST:
        return False
    if packet[:1] == _LIDAR_TYPE and any(
        (size - 2 * _MARGIN - columns * _COLUMN_HEADER) % (columns * 8 * 4) == 0 for columns in (4, 8, 16)
    ):
        return True
    return (size - 16 * _LEGACY_COLUMN_MARGINS) % (16 * 16 * PROFILES["LEGACY"].pixel_bytes) == 0


def is_zone_packet(packet: bytes) -> bool:
    return len(packet) == _ZONE_BYTES and packet[:1] == _ZONE_TYPE


class PacketLayout:
    """Reads the header and the columns of one sensor's LiDAR packets."""

    def __init__(self, profile: str, header_type: str | None, beams: int, columns_per_packet: int) -> None:
        if profile not in PROFILES:
            raise ValueError(f"its packet profile is {profile}; these are known: {', '.join(PROFILES)}")
        # Before firmware 3.2, the profile implied the header.
        header_type = header_type or ("FUSA" if profile.startswith("FUSA") else "STANDARD")
        if header_type not in _HEADERS:
            raise ValueError(f"its header type is {header_type}; these are known: {', '.join(_HEADERS)}")
        is_legacy = profile == "LEGACY"
        self.profile = PROFILES[profile]
        self.columns_per_packet = columns_per_packet
        self._frame_id, self._serial = _NO_HEADER if is_legacy else _HEADERS[header_type]
        self._margin = 0 if is_legacy else _MARGIN
        pixel: Any = {
            "names": ["range", "reflectivity"],
            "formats": ["<u4", "<u2" if is_legacy else "u1"],
            "offsets": [0, self.profile.reflectivity_at],
            "itemsize": self.profile.pixel_bytes,
        }
        pixels: Any = ("pixels", np.dtype(pixel), beams)
        tail = [("unused", "V6"), pixels, ("status", "<u4")] if is_legacy else [("status", "<u2"), pixels]
        self._column = np.dtype([("time", "<u8"), ("id", "<u2"), *tail])
        self.size = 2 * self._margin + columns_per_packet * self._column.itemsize

    def fits(self, packet: bytes) -> bool:
        return len(packet) - self.size in (0, 1)  # the ROS 1 driver adds a byte

    def frame_id(self, packet: bytes) -> int:
        return int.from_bytes(packet[self._frame_id], "little")

    def serial(self, packet: bytes) -> int:
        """Returns the sensor's serial number, or 0 if the packet has no header. IMU packets have the same header."""
        return int.from_bytes(packet[self._serial], "little") if len(packet) > 2 * _MARGIN else 0

    def columns(self, packet: bytes) -> Array:
        """Returns the (columns_per_packet,) records of time in ns, id, status and pixels."""
        return np.frombuffer(packet, self._column, self.columns_per_packet, self._margin)

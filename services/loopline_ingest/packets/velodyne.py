"""Decodes Velodyne's data and position packets. velodyne-decoder converts a sweep's packets into points."""

import re
from collections.abc import Sequence
from functools import reduce
from operator import xor

import numpy as np

from loopline_ingest.folders.point_files import structured
from loopline_ingest.folders.sensor_tables import fix_arrivals
from loopline_ingest.packets.thresholds import SWEEPS
from loopline_ingest.recording import Raw, RawCloud, missing_extra
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages.sensors import NO_ALTITUDE_SIGMA

DATA_BYTES, POSITION_BYTES = 1206, 512
_HOUR = 3600 * SECOND
_REVOLUTION = 36000  # in the packets' unit of 0.01 degrees


class Velodyne:
    """Decodes a Velodyne's packets into clouds and GNSS fixes. It implements lidars.Sensor."""

    name = "Velodyne"
    imu_from_lidar = None

    def __init__(self, settings: InputSettings) -> None:
        try:
            import velodyne_decoder
        except ImportError:
            raise missing_extra("Decoding Velodyne packets", "velodyne") from None
        self._library = velodyne_decoder
        models = velodyne_decoder.Model.__members__
        if settings.velodyne_model and settings.velodyne_model not in models:
            raise InputError(f"input.velodyne_model is {settings.velodyne_model!r}; choose from: {', '.join(models)}")
        try:
            calibration = velodyne_decoder.Calibration.read(settings.metadata) if settings.metadata else None
        except (RuntimeError, ValueError) as error:
            raise InputError(f"{settings.metadata} is not a Velodyne calibration: {error}") from None
        config = velodyne_decoder.Config(model=models.get(settings.velodyne_model), calibration=calibration)
        self._decoder = velodyne_decoder.ScanDecoder(config)
        self._sweep: list[tuple[int, bytes]] = []
        self._cut: int | None = None  # the azimuth at which sweeps begin
        self._swept = 0  # the latest packet's azimuth past the cut
        self._now = 0  # the latest stamp
        self._fullest = 0  # the most packets in a sweep so far
        self._sentence = b""
        self.newest_stamp = 0

    def decode(self, packets: Sequence[tuple[int, bytes]]) -> RawCloud:
        """Converts one sweep's (stamp, packet) pairs into a cloud."""
        vector = self._library.PacketVector(
            [self._library.VelodynePacket(stamp / SECOND, data) for stamp, data in packets]
        )
        try:
            points = self._decoder.decode(vector)[1]
        except RuntimeError as error:
            raise ValueError(f"{error} (input.velodyne_model names the model)") from None
        return RawCloud(
            packets[-1][0], structured(dict(zip(("x", "y", "z", "intensity", "time"), points.T, strict=False)))
        )

    def feed(self, packet: bytes) -> list[Raw]:
        if len(packet) == POSITION_BYTES:
            return self._position(packet)
        if len(packet) != DATA_BYTES:
            raise ValueError(f"a packet has {len(packet)} bytes, which no Velodyne sends")
        azimuth = int.from_bytes(packet[2:4], "little")
        stamp = self.newest_stamp = self._stamp(packet[1200:1204])
        self._cut = azimuth if self._cut is None else self._cut
        swept = (azimuth - self._cut) % _REVOLUTION
        has_wrapped = swept < self._swept - SWEEPS.velodyne_wrap
        done = []
        if self._sweep and (has_wrapped or abs(stamp - self._sweep[-1][0]) > SWEEPS.max_packet_gap):
            self._fullest = max(self._fullest, len(self._sweep))
            done = self.finish()
        self._sweep.append((stamp, packet))
        self._swept = swept
        return done

    def finish(self) -> list[Raw]:
        sweep, self._sweep = self._sweep, []
        is_half = 2 * len(sweep) >= self._fullest if self._fullest else 2 * self._swept >= _REVOLUTION
        return [self.decode(sweep)] if sweep and is_half else []

    def _stamp(self, microseconds: bytes) -> int:
        """Unwraps the sensor's own clock, which is steadier than arrival times but wraps at the hour."""
        past_hour = int.from_bytes(microseconds, "little") * 1000
        self._now = past_hour + _HOUR * round((self._now - past_hour) / _HOUR) if self._now else past_hour
        return self._now

    def _position(self, packet: bytes) -> list[Raw]:
        """Returns the fix in a position packet's NMEA sentence, if that is new and valid."""
        found = re.match(rb"\$(G\w(RMC|GGA),[^*]*)\*([0-9A-F]{2})", packet[206:])
        if not found or found[1] == self._sentence or reduce(xor, found[1]) != int(found[3], 16):
            return []
        self._sentence = found[1]
        words = found[1].decode(errors="replace").split(",")
        is_rmc = found[2] == b"RMC"
        if len(words) < 10 or words[2 if is_rmc else 6] in ("V", "0", ""):
            return []
        latitude, longitude = (_degrees(words[at], words[at + 1]) for at in ((3, 5) if is_rmc else (2, 4)))
        stamp = self._stamp(packet[198:202])
        # With a pulse per second the sensor's clock is UTC, and the sentence says when the fix was taken.
        age = (stamp - round((int(words[1][2:4]) * 60 + float(words[1][4:])) * SECOND)) % _HOUR
        if age < SWEEPS.max_nmea_age:
            stamp -= age
        altitude = 0.0 if is_rmc else float(words[9])  # an RMC sentence has no altitude
        positions = np.array([[latitude, longitude, altitude]])
        sigmas = np.array([[0.0, 0.0, NO_ALTITUDE_SIGMA if is_rmc else 0.0]])  # 0 stands for unknown
        return [arrival.data for arrival in fix_arrivals([stamp], positions, sigmas)]


def _degrees(value: str, side: str) -> float:
    whole, minutes = divmod(float(value), 100)
    return (whole + minutes / 60) * (-1 if side in ("S", "W") else 1)

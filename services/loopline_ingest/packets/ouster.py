"""Decodes Ouster's packets, by its firmware manual. Points are in the sensor frame, as in its SDK."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from loopline_ingest.folders.point_files import structured
from loopline_ingest.packets.ouster_imu import imu_samples, is_imu_packet
from loopline_ingest.packets.thresholds import SWEEPS
from loopline_ingest.recording import Raw, RawCloud
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import invert, make_pose
from loopline_shared.text.files import read_text


class _Profile(NamedTuple):
    """The layout of one pixel in one of Ouster's packet profiles."""

    pixel_bytes: int
    range_mask: int
    millimetres: int  # for each step of range
    reflectivity_at: int


_PROFILES = {
    "LEGACY": _Profile(12, 0xFFFFF, 1, 4),
    "RNG19_RFL8_SIG16_NIR16": _Profile(12, 0x7FFFF, 1, 4),
    "RNG19_RFL8_SIG16_NIR16_ZONE16": _Profile(12, 0x7FFFF, 1, 4),
    "RNG19_RFL8_SIG16_NIR16_DUAL": _Profile(16, 0x7FFFF, 1, 3),
    "RNG15_RFL8_NIR8": _Profile(4, 0x7FFF, 8, 2),
    "RNG15_RFL8_WIN8": _Profile(4, 0x7FFF, 8, 2),
    "RNG15_RFL8_NIR8_ZONE16": _Profile(8, 0x7FFF, 8, 2),
    "RNG15_RFL8_NIR8_DUAL": _Profile(8, 0x7FFF, 8, 2),
    "FUSA_RNG15_RFL8_NIR8_DUAL": _Profile(8, 0x7FFF, 8, 2),
}


def find_metadata(recording: Path, settings: InputSettings) -> "Ouster":
    """Makes the decoder from input.metadata, or else from the JSON file beside the recording.

    That is NAME.json, or NAME_0.json as ouster-cli saves it, or else one whose name the recording's starts with.
    """
    own = recording.with_suffix(".json")
    shorter = (path for path in recording.parent.glob("*.json") if recording.stem.startswith(path.stem))
    beside = [path for path in (own, own.with_stem(f"{own.stem}_0"), *sorted(shorter, reverse=True)) if path.exists()]
    candidates = [Path(settings.metadata).expanduser()] if settings.metadata else beside
    if not candidates:
        raise InputError(f"Ouster packets need the sensor's metadata: put it at {own}, or set input.metadata")
    return Ouster(read_text(candidates[0]), str(candidates[0]))


class Ouster:
    """Decodes an Ouster's packets into IMU samples and clouds, by its metadata. It implements datagrams.Sensor."""

    name = "Ouster"

    def __init__(self, metadata: str, source: str) -> None:
        try:
            self._configure(_flattened(json.loads(metadata)))
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(f"{source} is not an Ouster's metadata that can be used: {error!r}") from None
        self._sweep: list[Array] = []
        self._last = (-1, 0)  # the column and the time at which the sweep so far ends

    def _configure(self, metadata: dict[str, Any]) -> None:
        profile_name = metadata.get("udp_profile_lidar", "LEGACY")
        if profile_name not in _PROFILES:
            raise ValueError(f"its packet profile is {profile_name}; these are known: {', '.join(_PROFILES)}")
        self._profile = _PROFILES[profile_name]
        self._is_legacy = profile_name == "LEGACY"
        altitude, azimuth = np.radians(metadata["beam_altitude_angles"]), np.radians(metadata["beam_azimuth_angles"])
        columns = int(metadata.get("columns_per_frame") or metadata["lidar_mode"].split("x")[0])
        per_packet = int(metadata.get("columns_per_packet", 16))
        window = metadata.get("column_window", (0, columns - 1))
        if not (
            0 < len(altitude) <= SWEEPS.max_ouster_beams and 0 < per_packet <= columns <= SWEEPS.max_ouster_columns
        ):
            raise ValueError("its counts of beams and columns are not a sensor's")
        self._expected = (window[1] - window[0]) % columns + 1
        self._set_packet_layout(len(altitude), per_packet)
        self._set_beam_intrinsics(metadata, altitude, azimuth, columns)

    def _set_packet_layout(self, beams: int, per_packet: int) -> None:
        pixel: Any = {
            "names": ["range", "reflectivity"],
            "formats": ["<u4", "<u2" if self._is_legacy else "u1"],
            "offsets": [0, self._profile.reflectivity_at],
            "itemsize": self._profile.pixel_bytes,
        }
        pixels: Any = ("pixels", np.dtype(pixel), beams)
        tail = [("unused", "V6"), pixels, ("status", "<u4")] if self._is_legacy else [("status", "<u2"), pixels]
        self._column = np.dtype([("time", "<u8"), ("id", "<u2"), *tail])
        self._margin = 0 if self._is_legacy else 32  # bytes of the packet's header, and of its footer
        self.packet_size = 2 * self._margin + per_packet * self._column.itemsize

    def _set_beam_intrinsics(self, metadata: dict[str, Any], altitude: Array, azimuth: Array, columns: int) -> None:
        """Computes each pixel's ray direction and origin, both (3, columns, beams) in the sensor frame.

        `altitude` and `azimuth` are the (beams,) beam angles in radians. The origins are in metres.
        """
        sensor_from_lidar, sensor_from_imu = (
            _pose(metadata[f"{part}_to_sensor_transform"]) for part in ("lidar", "imu")
        )
        self.imu_from_lidar = invert(sensor_from_imu)
        beam = (
            _pose(metadata["beam_to_lidar_transform"])[:3, 3]
            if "beam_to_lidar_transform" in metadata
            else [metadata.get("lidar_origin_to_beam_origin_mm", 0) / 1e3, 0, 0]
        )
        encoder = 2 * np.pi * (1 - np.arange(columns)[:, None] / columns)
        flat = np.cos(altitude)
        rays = np.stack(
            np.broadcast_arrays(np.cos(encoder - azimuth) * flat, np.sin(encoder - azimuth) * flat, np.sin(altitude)),
            -1,
        )
        origins = (
            np.stack(np.broadcast_arrays(beam[0] * np.cos(encoder), beam[0] * np.sin(encoder), beam[2]), -1)
            - math.hypot(beam[0], beam[2]) * rays
        )
        rotation, translation = sensor_from_lidar[:3, :3], sensor_from_lidar[:3, 3]
        self._rays = np.moveaxis(rays @ rotation.T, -1, 0).astype(np.float32, order="C")
        self._origins = np.moveaxis(origins @ rotation.T + translation, -1, 0).astype(np.float32, order="C")

    def feed(self, packet: bytes) -> list[Raw]:
        if len(packet) < self.packet_size and is_imu_packet(packet):
            return [*imu_samples(packet)]
        if len(packet) not in (self.packet_size, self.packet_size + 1):
            raise ValueError(
                f"a packet has {len(packet)} bytes, where the Ouster's metadata implies {self.packet_size}"
            )
        columns = np.frombuffer(packet[self._margin : self.packet_size - self._margin], self._column)
        valid = (columns["status"] & 1 == 1) & (columns["id"] < self._rays.shape[1])
        if not valid.any():
            return []
        columns = columns if valid.all() else columns[valid]
        last_column, last_time = self._last
        is_new = columns["id"][0] <= last_column or abs(int(columns["time"][0]) - last_time) > SWEEPS.max_packet_gap
        done = self.finish() if is_new else []
        self._sweep.append(columns)
        self._last = int(columns["id"][-1]), int(columns["time"][-1])
        return done

    def finish(self) -> list[Raw]:
        sweep, self._sweep = self._sweep, []
        if 2 * sum(map(len, sweep)) < self._expected:
            return []
        ids, times = (np.concatenate([columns[name] for columns in sweep]) for name in ("id", "time"))
        ranges, reflectivity = (
            np.concatenate([columns["pixels"][name] for columns in sweep]) for name in ("range", "reflectivity")
        )
        metres = (ranges & self._profile.range_mask).astype(np.float32) * np.float32(self._profile.millimetres / 1e3)
        metres[metres == 0] = np.nan
        x, y, z = (self._rays.take(ids, axis=1) * metres + self._origins.take(ids, axis=1)).reshape(3, -1)
        offsets = np.repeat((times - times[0]).astype(np.uint32), metres.shape[1])
        return [
            RawCloud(
                int(times[0]) % 2**62,
                structured({"x": x, "y": y, "z": z, "reflectivity": reflectivity.ravel(), "t": offsets}),
            )
        ]


def _flattened(metadata: dict[str, Any]) -> dict[str, Any]:
    """Flattens nested metadata, since firmware versions put the same keys under different headings."""
    nested = (_flattened(value) if isinstance(value, dict) else {key: value} for key, value in metadata.items())
    return {key: value for part in nested for key, value in part.items() if value is not None}


def _pose(values: list[float]) -> Array:
    """Converts 16 values in row order, with millimetres, to a (4, 4) pose in metres."""
    matrix = np.reshape(values, (4, 4))
    return make_pose(matrix[:3, :3], matrix[:3, 3] / 1e3)

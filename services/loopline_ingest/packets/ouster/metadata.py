"""Finds and reads an Ouster's metadata: its packet layout, its beam intrinsics, and which sensor it describes."""

import json
import math
import re
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from loopline_ingest.packets.ouster.layout import PacketLayout
from loopline_ingest.packets.thresholds import SWEEPS
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import invert, make_pose
from loopline_shared.text.files import read_text


class Metadata:
    """What an Ouster's JSON says. `source` names the file, the topic or the sensor that gave it."""

    def __init__(self, text: str, source: str) -> None:
        self.source = source
        try:
            self._read(_flattened(json.loads(text)))
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
            raise InputError(f"{source} is not an Ouster's metadata that can be used: {error!r}") from None

    def describes(self, packet: bytes, port: int) -> bool:
        """Returns whether a LiDAR packet is this sensor's: by its serial number, or without one by its port."""
        if not self.layout.fits(packet):
            return False
        serial = self.layout.serial(packet)
        return serial == self.serial if serial and self.serial else self.lidar_port in (0, port)

    def _read(self, values: dict[str, Any]) -> None:
        altitude, azimuth = np.radians(values["beam_altitude_angles"]), np.radians(values["beam_azimuth_angles"])
        columns = int(values.get("columns_per_frame") or values["lidar_mode"].split("x")[0])
        per_packet = int(values.get("columns_per_packet", 16))
        if not (
            0 < len(altitude) <= SWEEPS.max_ouster_beams and 0 < per_packet <= columns <= SWEEPS.max_ouster_columns
        ):
            raise ValueError("its counts of beams and columns are not a sensor's")
        if not (np.isfinite(altitude).all() and np.isfinite(azimuth).all()):
            raise ValueError("a beam's angle is not a number")
        profile = values.get("udp_profile_lidar", "LEGACY")
        self.layout = PacketLayout(profile, values.get("header_type"), len(altitude), per_packet)
        first, last = map(int, values.get("column_window", (0, columns - 1)))
        self.window = [(first + step) % columns for step in range((last - first) % columns + 1)]  # columns sent
        # Each is 0 if the metadata does not say.
        self.serial, self.lidar_port, self.imu_port = (
            int(values[key]) if str(values.get(key)).removesuffix(".0").isdecimal() else 0
            for key in ("prod_sn", "udp_port_lidar", "udp_port_imu")
        )
        self.has_legacy_imu = values.get("udp_profile_imu", "LEGACY") == "LEGACY"
        self.imu_from_lidar = invert(_pose(values["imu_to_sensor_transform"]))
        # The SDK's own addition, which unlike the sensor's transforms is in metres.
        self.body_from_sensor = _pose(values["extrinsic"], per_metre=1) if "extrinsic" in values else np.eye(4)
        self.rays, self.origins = _beam_intrinsics(values, altitude, azimuth, columns)


def find_metadata(recording: Path, settings: InputSettings) -> list[Metadata]:
    """Reads input.metadata, or else the JSON beside the recording, which has a file for each sensor."""
    paths = [Path(settings.metadata).expanduser()] if settings.metadata else _files_beside(recording)
    if not paths:
        own = recording.with_suffix(".json")
        raise InputError(f"Ouster packets need the sensor's metadata: put it at {own}, or set input.metadata")
    return [Metadata(read_text(path), str(path)) for path in paths]


def _files_beside(recording: Path) -> list[Path]:
    """Returns NAME.json; or NAME_0.json and so on, as ouster-cli saves them; or one with a shorter name."""
    if (own := recording.with_suffix(".json")).exists():
        return [own]
    for stem in (recording.stem, re.sub(r"-\d+$", "", recording.stem)):  # `save --split` goes on in NAME-1.pcap
        if numbered := list(takewhile(Path.exists, (own.with_name(f"{stem}_{index}.json") for index in count()))):
            return numbered
    return sorted(path for path in recording.parent.glob("*.json") if recording.stem.startswith(path.stem))[-1:]


def _beam_intrinsics(values: dict[str, Any], altitude: Array, azimuth: Array, columns: int) -> tuple[Array, Array]:
    """Returns each pixel's ray direction and origin, both (3, columns, beams) in the sensor frame.

    `altitude` and `azimuth` are the (beams,) beam angles in radians. The origins are in metres.
    """
    sensor_from_lidar = _pose(values["lidar_to_sensor_transform"])
    beam = (
        _pose(values["beam_to_lidar_transform"])[:3, 3]
        if "beam_to_lidar_transform" in values
        else [values.get("lidar_origin_to_beam_origin_mm", 0) / 1e3, 0, 0]
    )
    encoder = 2 * np.pi * (1 - np.arange(columns)[:, None] / columns)
    flat = np.cos(altitude)
    rays = np.stack(
        np.broadcast_arrays(np.cos(encoder - azimuth) * flat, np.sin(encoder - azimuth) * flat, np.sin(altitude)), -1
    )
    origins = (
        np.stack(np.broadcast_arrays(beam[0] * np.cos(encoder), beam[0] * np.sin(encoder), beam[2]), -1)
        - math.hypot(beam[0], beam[2]) * rays
    )
    rotation, translation = sensor_from_lidar[:3, :3], sensor_from_lidar[:3, 3]
    return (
        np.moveaxis(rays @ rotation.T, -1, 0).astype(np.float32, order="C"),
        np.moveaxis(origins @ rotation.T + translation, -1, 0).astype(np.float32, order="C"),
    )


def _flattened(metadata: dict[str, Any]) -> dict[str, Any]:
    """Flattens nested metadata, since firmware versions put the same keys under different headings."""
    nested = (_flattened(value) if isinstance(value, dict) else {key: value} for key, value in metadata.items())
    return {key: value for part in nested for key, value in part.items() if value is not None}


def _pose(values: list[float], per_metre: float = 1e3) -> Array:
    """Converts 16 values in row order, by default with millimetres, to a (4, 4) pose in metres."""
    matrix = np.reshape(values, (4, 4))
    return make_pose(matrix[:3, :3], matrix[:3, 3] / per_metre)

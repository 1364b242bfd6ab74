"""Reads an NCLT session. Its z axis points down, so the points are rotated by 180 degrees about x."""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from loopline_ingest.folders.files import beside, files_in
from loopline_ingest.folders.point_files import structured
from loopline_ingest.folders.scan_folder import merged, read_clouds
from loopline_ingest.folders.sensor_tables import fix_arrivals, imu_arrivals, stamps_of
from loopline_ingest.folders.thresholds import NCLT
from loopline_ingest.recording import LIDAR, Arrival, Feed, Notes, RawCloud
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.geometry.se3 import make_pose, rotation_exp
from loopline_shared.messages import Rig
from loopline_shared.text.tables import read_table

_POINT = np.dtype([("xyz", "<u2", 3), ("intensity", "u1"), ("laser", "u1")])
_PACKET = struct.Struct("<8sIQ4x")  # magic, number of points, time in microseconds
_MAGIC = struct.pack("<4H", *[44444] * 4)
_Z_DOWN_FROM_Z_UP = make_pose(np.diag([1.0, -1.0, -1.0]))
_IMU_FROM_BODY = make_pose(None, (0.11, 0.18, 0.71))
_ROLL, _PITCH, _YAW = (
    rotation_exp(rotation_vector) for rotation_vector in np.diag(np.radians([0.807, 0.166, -90.703]))
)
_BODY_FROM_VELODYNE = make_pose(_YAW @ _PITCH @ _ROLL, (0.002, -0.004, -0.957))


def open_if_present(path: Path, settings: InputSettings, notes: Notes) -> Feed | None:
    """Returns the feed, or None if `path` does not have NCLT's layout."""
    hits, synced = path / "velodyne_hits.bin", path / "velodyne_sync"
    files = [file for file in files_in(synced, ".bin") if file.stem.isdecimal()] if synced.is_dir() else []
    if hits.is_file():
        notes.chose("format", "NCLT, from velodyne_hits.bin")
        clouds = _read_hits(hits, notes)
        imu_from_lidar = _IMU_FROM_BODY @ _BODY_FROM_VELODYNE @ _Z_DOWN_FROM_Z_UP
        files = []  # the number of scans is not known
    elif files:
        notes.chose("format", "NCLT, from velodyne_sync, which is deskewed and in the body's frame")
        stamps = [int(file.stem) * 1000 for file in files]
        imu_from_lidar = _IMU_FROM_BODY @ _Z_DOWN_FROM_Z_UP
        clouds = read_clouds(
            files, stamps, notes, lambda file: structured(_columns(np.frombuffer(file.read_bytes(), _POINT)))
        )
    else:
        return None
    streams = []
    if imu := beside(path, "ms25.csv"):
        table = read_table(imu)
        if table.width >= 10:
            streams.append(imu_arrivals(stamps_of(table), table.numbers(4, 5, 6), table.numbers(7, 8, 9), settings))
    has_imu = bool(streams)
    if settings.use_gnss and (gps := beside(path, "gps.csv")):
        table = read_table(gps)
        if table.width >= 6:
            positions = table.numbers(3, 4, 5) * [180 / np.pi, 180 / np.pi, 1]
            streams.append(fix_arrivals(stamps_of(table), positions, np.zeros_like(positions), notes))
    return Feed(
        merged(clouds, *streams),
        len(files),
        has_imu,
        rig=Rig(imu_from_lidar=imu_from_lidar),
        extrinsics_source="the dataset",
        is_deskewed=True,
    )


def _columns(points: Array) -> dict[str, Array]:
    """Unpacks (N,) records of _POINT into (N,) columns, in metres with z up."""
    x, y, z = (points["xyz"] * np.float32(0.005) - np.float32(100)).T
    return {"x": x, "y": -y, "z": -z, "intensity": points["intensity"]}


def _read_hits(path: Path, notes: Notes) -> Iterator[Arrival]:
    times: list[int] = []
    packets: list[Array] = []

    def sweep() -> Arrival:
        offsets = np.repeat((np.array(times) - times[-1]) * 1e-6, [len(packet) for packet in packets])
        return Arrival(
            times[-1] * 1000,
            LIDAR,
            RawCloud(times[-1] * 1000, structured(_columns(np.concatenate(packets)) | {"time": offsets})),
        )

    with path.open("rb") as file:
        while head := file.read(_PACKET.size):
            magic, count, time = _PACKET.unpack(head.ljust(_PACKET.size, b"\0"))
            is_valid = magic == _MAGIC and count <= NCLT.max_packet_points and time < 2**52
            body = file.read(_POINT.itemsize * count) if is_valid else b""
            if not is_valid or len(body) < _POINT.itemsize * count:
                notes.warn(f"{path.name} is damaged or cut short at byte {file.tell()}; using the packets before that")
                break
            if times and not 0 <= time - times[0] < NCLT.sweep:
                yield sweep()
                times, packets = [], []
            times.append(time)
            packets.append(np.frombuffer(body, _POINT))
    if times and times[-1] - times[0] >= NCLT.min_last_sweep:
        yield sweep()

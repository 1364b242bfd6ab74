"""Reads a MulRan sequence."""

import math
from pathlib import Path

import numpy as np

from loopline_ingest.folders.files import beside, files_in
from loopline_ingest.folders.point_files import read_kitti_bin, structured
from loopline_ingest.folders.scan_folder import merged, read_clouds
from loopline_ingest.folders.sensor_tables import fix_arrivals, imu_arrivals, stamps_of
from loopline_ingest.recording import Feed, Notes
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.geometry.se3 import UP, make_pose, rotation_exp
from loopline_shared.messages import Rig
from loopline_shared.text.tables import read_table

_BEAMS = 64
_COLUMNS = 1024
_SWEEP_SECONDS = 0.1
# The LiDAR's pose in the vehicle's base frame, whose axes the IMU shares. Odometry estimates the true lever arm.
_IMU_FROM_LIDAR = make_pose(rotation_exp(UP * math.radians(179.6654)), (1.7042, -0.021, 0.0))


def open_if_present(path: Path, settings: InputSettings, notes: Notes) -> Feed | None:
    """Returns the feed, or None if `path` does not have MulRan's layout."""
    folder = next((each for each in (path / "Ouster", path / "sensor_data/Ouster") if each.is_dir()), None)
    files = [file for file in files_in(folder, ".bin") if file.stem.isdecimal()] if folder else []
    if not (folder and files):
        return None
    notes.chose("format", "MulRan")
    streams = []
    has_imu = False
    if file := beside(folder, "xsens_imu.csv"):
        table = read_table(file)
        has_imu = table.width >= 14
        if has_imu:
            streams.append(imu_arrivals(stamps_of(table), table.numbers(11, 12, 13), table.numbers(8, 9, 10), settings))
        else:
            notes.warn(f"{file.name} has attitude only; odometry uses the LiDAR alone")
    if settings.use_gnss and (file := beside(folder, "gps.csv")):
        table = read_table(file)
        if table.width >= 13:
            sigmas = np.sqrt(np.abs(table.numbers(4, 8, 12)))
            streams.append(fix_arrivals(stamps_of(table), table.numbers(1, 2, 3), sigmas, notes))
    clouds = read_clouds(files, [int(file.stem) for file in files], notes, _read)
    return Feed(
        merged(clouds, *streams),
        len(files),
        has_imu,
        rig=Rig(imu_from_lidar=_IMU_FROM_LIDAR, lever_is_known=False),
        extrinsics_source="the dataset",
    )


def _read(path: Path) -> Array:
    points = read_kitti_bin(path)
    if len(points) != _BEAMS * _COLUMNS:
        raise ValueError(f"it has {len(points)} points and not {_BEAMS} x {_COLUMNS}, so their times are unknown")
    times = (np.arange(len(points)) // _BEAMS * (_SWEEP_SECONDS / _COLUMNS)).astype(np.float32)
    return structured({name: points[name] for name in ("x", "y", "z", "intensity")} | {"time": times})

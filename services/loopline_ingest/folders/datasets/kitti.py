"""Reads KITTI raw drives, synced or not, and KITTI odometry sequences."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from loopline_ingest.folders.files import beside, files_in, read_times_of
from loopline_ingest.folders.point_files import read_kitti_bin, read_kitti_text, structured
from loopline_ingest.folders.scan_folder import merged, open_scans, read_clouds
from loopline_ingest.folders.sensor_tables import fix_arrivals, imu_arrivals
from loopline_ingest.folders.thresholds import KITTI
from loopline_ingest.interpretation.azimuth import kitti_fraction
from loopline_ingest.recording import IMU, Arrival, Feed, Notes
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import invert, make_pose, nearest_rotation
from loopline_shared.geometry.time import SECOND, to_seconds
from loopline_shared.messages import Rig
from loopline_shared.text.files import read_lines, read_text

_ELEVATION_CORRECTION = math.radians(0.205)  # the dataset's one HDL-64E reports every beam this much too low
_SWEEP = SECOND // 10  # nominal
_CALIBRATION = "calib_imu_to_velo.txt"


def open_if_present(path: Path, settings: InputSettings, notes: Notes) -> Feed | None:
    """Returns the feed, or None if `path` does not have a KITTI layout."""
    if (path / "velodyne_points").is_dir():
        return _open_raw(path, settings, notes)
    files = files_in(path / "velodyne", ".bin") if (path / "velodyne").is_dir() else []
    if not files:
        return None
    notes.chose("format", "KITTI odometry")
    return replace(
        open_scans(files, settings, notes), rig=Rig(elevation_correction=_ELEVATION_CORRECTION), is_deskewed=True
    )


def _open_raw(drive: Path, settings: InputSettings, notes: Notes) -> Feed:
    notes.chose("format", "KITTI raw, with a time field made from azimuth and each sweep's start and end")
    folder = drive / "velodyne_points/data"
    files = (files_in(folder, ".bin") or files_in(folder, ".txt")) if folder.is_dir() else []
    if not files:
        raise InputError(f"{folder} holds no scans")
    starts, ends = _sweep_edges(folder.parent, files, notes)
    spans = {file: to_seconds(end - start) for file, start, end in zip(files, starts, ends, strict=True)}

    def read(file: Path) -> Array:
        points = read_kitti_bin(file) if file.suffix.lower() == ".bin" else read_kitti_text(file)
        times = (kitti_fraction(points.view(np.float32).reshape(-1, 4)) - 1) * np.float32(spans[file])
        return structured(
            {name: points[name] for name in ("x", "y", "z", "intensity")} | {"time": times - times.max(initial=-1)}
        )

    oxts = files_in(drive / "oxts/data", ".txt") if (drive / "oxts/data").is_dir() else []
    stamps = read_times_of(drive / "oxts/timestamps.txt", oxts, notes, rising=False) if oxts else []
    notes.chose(IMU, f"{len(oxts)} OXTS rows" if oxts else "none")
    imu_from_lidar = _read_extrinsics(drive)
    if len(oxts) > KITTI.max_synced_rows * len(files):
        stamps = _dejittered(stamps)
    return Feed(
        merged(read_clouds(files, ends, notes, read), _read_oxts(oxts, stamps, settings, notes)),
        len(files),
        has_imu=bool(oxts),
        rig=Rig(imu_from_lidar=imu_from_lidar, elevation_correction=_ELEVATION_CORRECTION),
        extrinsics_source=_CALIBRATION,
        lidar_from_antenna=None
        if imu_from_lidar is None
        else invert(imu_from_lidar),  # OXTS reports its IMU's position
    )


def _sweep_edges(folder: Path, files: Sequence[Path], notes: Notes) -> tuple[list[int], list[int]]:
    """Returns each sweep's start and end stamp, from whichever time files exist. timestamps.txt has the middles."""
    shares = {"timestamps_start.txt": 0.0, "timestamps_end.txt": 1.0, "timestamps.txt": 0.5}  # of the sweep
    names = [name for name in shares if (folder / name).is_file()][:2]
    if not names:
        raise InputError(f"{folder} has no timestamps.txt")
    notes.chose("scan times", " and ".join(names))
    known = [np.array(read_times_of(folder / name, files, notes)) for name in names]
    if len(known) == 2:
        sweeps = np.rint((known[1] - known[0]) / (shares[names[1]] - shares[names[0]])).astype(np.int64)
    else:
        steps = np.diff(known[0])
        steps = steps[np.abs(steps - _SWEEP) < KITTI.sweep_tolerance]
        sweeps = np.full(len(files), int(np.median(steps)) if len(steps) else _SWEEP)
    starts = known[0] - np.rint(sweeps * shares[names[0]]).astype(np.int64)
    return starts.tolist(), (starts + sweeps).tolist()


def _dejittered(stamps: Sequence[int]) -> list[int]:
    """Smooths the stamps of an unsynced drive, whose 100 Hz rows are stamped on arrival, in bursts and out of order."""
    elapsed = np.array(stamps) - stamps[0]
    baseline, radius = KITTI.rate_baseline, KITTI.median_radius
    ticks = elapsed
    if len(stamps) > baseline:
        ticks = np.arange(len(stamps)) * np.median(elapsed[baseline:] - elapsed[:-baseline]) / baseline
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(elapsed - ticks, radius, "edge"), 2 * radius + 1)
    return [stamps[0] + round(value) for value in ticks + np.median(windows, axis=1)]


def _read_oxts(
    files: Sequence[Path], stamps: Sequence[int], settings: InputSettings, notes: Notes
) -> Iterator[Arrival]:
    """Yields only what an IMU and a receiver would give. The velocity and attitude columns are ground truth."""
    for path, stamp in zip(files, stamps, strict=True):
        try:
            row = np.array([read_text(path).split()], float)
            if row.size != 30:
                raise ValueError(f"{row.size} columns instead of 30")
            yield from imu_arrivals([stamp], row[:, 11:14], row[:, 17:20], settings)
            if settings.use_gnss:
                yield from fix_arrivals([stamp], row[:, :3], row[:, 23:24] * [1, 1, KITTI.vertical_sigma_ratio], notes)
        except ValueError as error:
            notes.skip("unreadable OXTS rows", f"{path.name}: {error}")


def _read_extrinsics(drive: Path) -> Array | None:
    """Returns (4, 4) imu_from_lidar in metres, or None if the drive has no calibration file."""
    path = beside(drive, _CALIBRATION) or beside(drive.resolve(), _CALIBRATION)
    if path is None:
        return None
    entries = {key.strip().upper(): values for key, _, values in (line.partition(":") for _, line in read_lines(path))}
    try:
        rotation, translation = (np.array(entries[key].replace(",", ".").split(), float) for key in "RT")
        if not np.allclose(rotation.reshape(3, 3) @ rotation.reshape(3, 3).T, np.eye(3), atol=KITTI.rotation_tolerance):
            raise ValueError
        return invert(make_pose(nearest_rotation(rotation.reshape(3, 3)), translation.reshape(3)))
    except (KeyError, ValueError):
        raise InputError(f"{path} needs a line `R:` with a 3x3 rotation and a line `T:` with 3 numbers") from None

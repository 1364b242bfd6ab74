"""KITTI raw drives and odometry sequences."""

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from loopline_ingest.folders.files import files_in, read_times
from loopline_ingest.folders.scan_folder import find_layout, open_scans, read_scans
from loopline_ingest.mounting import choose_antenna, choose_mount
from loopline_ingest.point_times import sweep_fraction
from loopline_ingest.recording import ImuSample, Notes, Reading, Recording
from loopline_shared.arrays import Array
from loopline_shared.clock import to_seconds
from loopline_shared.errors import InputError
from loopline_shared.geometry import invert, make_pose, nearest_rotation
from loopline_shared.messages import Fix, Rig, Scan
from loopline_shared.settings import InputSettings
from loopline_shared.text import read_lines, read_text

_ELEVATION_CORRECTION = math.radians(0.205)  # the dataset's one HDL-64E reports every beam this much too low
_CALIBRATION = "calib_imu_to_velo.txt"


def open_odometry(sequence: Path, settings: InputSettings, notes: Notes) -> Recording:
    notes.chose("format", "KITTI odometry")
    recording = open_scans(_sweep_files(sequence / "velodyne"), settings, notes, sequence / "times.txt")
    return replace(recording, rig=Rig(elevation_correction=_ELEVATION_CORRECTION))


def open_raw(drive: Path, settings: InputSettings, notes: Notes) -> Recording:
    notes.chose("format", "KITTI raw")
    files = _sweep_files(drive / "velodyne_points" / "data")
    starts, ends = (
        read_times(drive / f"velodyne_points/timestamps_{edge}.txt", len(files)) for edge in ("start", "end")
    )
    layout = find_layout(files, ends, Notes(), stamps_are_real=True)
    notes.chose("point times", "from azimuth, between each sweep's start and end")
    scans = (_timed(scan, starts[index]) for index, scan in read_scans(files, ends, layout, notes))

    oxts = files_in(drive / "oxts/data", ".txt") if (drive / "oxts/data").is_dir() else []
    stamps = read_times(drive / "oxts/timestamps.txt", len(oxts)) if oxts else []
    has_imu, mount = bool(oxts) and settings.use_imu, None
    notes.chose("IMU", f"{len(oxts)} OXTS rows, in m/s2 and rad/s" if has_imu else "none")
    recorded, antenna = _read_mount(drive), None
    if has_imu:
        mount = choose_mount(recorded, _CALIBRATION, settings, notes)
    if oxts and settings.use_gnss:  # OXTS reports the place of its IMU
        antenna = choose_antenna(None if recorded is None else invert(recorded), settings, notes)
    streams: list[Iterator[Reading]] = [scans, _read_oxts(oxts, stamps, antenna, settings, notes)]
    rig = Rig(imu_from_lidar=mount, elevation_correction=_ELEVATION_CORRECTION)
    return Recording(rig, len(files), has_imu, heapq.merge(*streams, key=lambda reading: reading.stamp))


def _sweep_files(folder: Path) -> list[Path]:
    files = files_in(folder, ".bin") if folder.is_dir() else []
    if not files:
        raise InputError(f"{folder} holds no .bin scans")
    return files


def _timed(scan: Scan, start: int) -> Scan:
    offsets = (sweep_fraction(scan.points) - 1) * np.float32(to_seconds(scan.stamp - start))
    return scan.model_copy(update={"offsets": offsets})


def _read_oxts(
    files: Sequence[Path], stamps: Sequence[int], antenna: Array | None, settings: InputSettings, notes: Notes
) -> Iterator[Reading]:
    """Only what an IMU and a receiver would give: the velocity and attitude columns are the dataset's truth."""
    for path, stamp in zip(files, stamps, strict=True):
        try:
            row = [float(value) for value in read_text(path).split()]
            if len(row) != 30:
                raise ValueError(f"{len(row)} columns instead of 30")
            if settings.use_imu:
                yield ImuSample(stamp, (row[11], row[12], row[13]), (row[17], row[18], row[19]))
            if antenna is not None:
                sigma = row[23] * np.array([1.0, 1.0, 2.0])
                yield Fix(stamp=stamp, latitude=row[0], longitude=row[1], altitude=row[2], sigma=sigma, antenna=antenna)
        except ValueError as error:
            notes.skip("unreadable OXTS rows", f"{path.name}: {error}")


def _read_mount(drive: Path) -> Array | None:
    folders = (drive, drive.absolute().parent, drive.resolve().parent)
    path = next((folder / _CALIBRATION for folder in folders if (folder / _CALIBRATION).is_file()), None)
    if path is None:
        return None
    entries = {key.strip().upper(): values for key, _, values in (line.partition(":") for _, line in read_lines(path))}
    try:
        rotation, translation = (np.array(entries[key].replace(",", ".").split(), float) for key in "RT")
        if not np.allclose(rotation.reshape(3, 3) @ rotation.reshape(3, 3).T, np.eye(3), atol=0.01):
            raise ValueError
        return invert(make_pose(nearest_rotation(rotation.reshape(3, 3)), translation.reshape(3)))
    except (KeyError, ValueError):
        raise InputError(f"{path} needs a line `R:` with a 3x3 rotation and a line `T:` with 3 numbers") from None

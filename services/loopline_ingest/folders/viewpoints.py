"""Reads PCD files whose points are in a fixed frame, and whose VIEWPOINT is the sensor's pose in it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from loopline_ingest.fixed_frames.sensor_frame import PosedCloud, are_in_pose_frame, to_sensor_frame
from loopline_ingest.folders.point_files import XYZI, read_points
from loopline_ingest.folders.thresholds import FOLDERS
from loopline_ingest.recording import Notes
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import from_row


def are_in_viewpoint_frame(files: Sequence[Path], notes: Notes) -> bool:
    """Returns whether the files' points are in the fixed frame of their VIEWPOINT poses."""
    spots = [*files[:: max(len(files) // FOLDERS.viewpoint_checks, 1)], files[-1]]
    if files[0].suffix.lower() != ".pcd":
        return False
    if all(pose is None or not pose[:3, 3].any() for pose in map(_viewpoint, spots)):
        return False
    posed = ((_viewpoint(file), partial(_points_if_whole, file)) for file in files)
    in_fixed_frame = are_in_pose_frame(
        (PosedCloud(pose, read) for pose, read in posed if pose is not None), if_unsure=False
    )
    finding = "a fixed one; moved back by each VIEWPOINT" if in_fixed_frame else "the sensor's; VIEWPOINT is not used"
    notes.chose("frame of the scans", finding)
    return in_fixed_frame


def read_from_viewpoint(path: Path) -> Array:
    """Returns the (N,) structured points in the sensor frame. Raises ValueError with the cause."""
    points = read_points(path)
    if (pose := _viewpoint(path)) is None:
        raise ValueError("it has no valid VIEWPOINT, unlike the other scans")
    return to_sensor_frame(points, pose)


def _viewpoint(path: Path) -> Array | None:
    """Returns (4, 4) frame_from_sensor in metres, or None if the file has no valid VIEWPOINT."""
    with suppress(OSError, ValueError), path.open("rb") as file:
        if found := re.search(rb"(?im)^[ \t]*VIEWPOINT[ \t]([^\r\n]*)", file.read(FOLDERS.viewpoint_bytes)):
            x, y, z, qw, qx, qy, qz = map(float, found[1].split())
            return from_row([x, y, z, qx, qy, qz, qw]) if np.isfinite([x, y, z]).all() else None
    return None


def _points_if_whole(path: Path) -> Array:
    try:
        return read_points(path)
    except (ValueError, OSError):  # counted when it is read for conversion
        return np.zeros(0, XYZI)

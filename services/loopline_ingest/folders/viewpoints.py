"""PCD files whose points are in a map's frame, and whose VIEWPOINT says where the sensor stood."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from loopline_ingest.fixed_frames.undoing import PosedCloud, are_placed, to_sensor_frame
from loopline_ingest.folders.point_files import XYZI, read_points
from loopline_ingest.recording import Notes
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import from_row

_HEADER_BYTES = 4096
_SPOT_CHECKS = 8  # files, of which one must have a viewpoint before all are looked at


def are_placed_by_viewpoints(files: Sequence[Path], notes: Notes) -> bool:
    spots = [*files[:: max(len(files) // _SPOT_CHECKS, 1)], files[-1]]
    if files[0].suffix.lower() != ".pcd" or all(
        pose is None or not pose[:3, 3].any() for pose in map(_viewpoint, spots)
    ):
        return False
    posed = ((_viewpoint(file), partial(_points_if_whole, file)) for file in files)
    is_placed = are_placed((PosedCloud(pose, read) for pose, read in posed if pose is not None), if_unsure=False)
    finding = "a fixed one; moved back by each VIEWPOINT" if is_placed else "the sensor's; VIEWPOINT is not used"
    notes.chose("frame of the scans", finding)
    return is_placed


def read_from_viewpoint(path: Path) -> Array:
    """The points in the sensor's frame. Raises ValueError with the cause."""
    points = read_points(path)
    if (pose := _viewpoint(path)) is None:
        raise ValueError("it has no valid VIEWPOINT, unlike the other scans")
    return to_sensor_frame(points, pose)


def _viewpoint(path: Path) -> Array | None:
    with suppress(OSError, ValueError), path.open("rb") as file:
        if found := re.search(rb"(?im)^[ \t]*VIEWPOINT[ \t]([^\r\n]*)", file.read(_HEADER_BYTES)):
            x, y, z, qw, qx, qy, qz = map(float, found[1].split())
            return from_row([x, y, z, qx, qy, qz, qw]) if np.isfinite([x, y, z]).all() else None
    return None


def _points_if_whole(path: Path) -> Array:
    try:
        return read_points(path)
    except (ValueError, OSError):  # counted when its turn comes
        return np.zeros(0, XYZI)

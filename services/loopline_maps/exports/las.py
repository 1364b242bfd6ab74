"""Writes LAS 1.4 and LAZ files of point format 6."""

import errno
import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import laspy
import lazrs
import numpy as np
from laspy.vlrs.known import WktCoordinateSystemVlr

from loopline_maps.exports.projection import Projection
from loopline_maps.thresholds import EXPORTS
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError

_ONLY_RETURN = 0x11  # return 1 of 1


def make_header(projection: Projection) -> laspy.LasHeader:
    """Returns the header of a file without points."""
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.offsets = np.full(3, EXPORTS.las_scale), projection.offset
    header.generating_software = "Loopline"
    header.global_encoding.wkt = True  # LAS 1.4 demands it of point formats 6 to 10, even without a CRS
    if projection.wkt:
        header.vlrs.append(WktCoordinateSystemVlr(projection.wkt))
    return header


def to_steps(places: Array, offset: Array) -> Array:
    """Converts places (N x 3, metres in the file's coordinates) to whole steps (N x 3, int32) from `offset` (3)."""
    steps = np.rint((places - offset) / EXPORTS.las_scale)
    if not np.abs(steps).max(initial=0) < 2**31:
        reach = 2**31 * EXPORTS.las_scale / 1000
        raise InputError(f"the map has a point over {reach:.0f} km from its origin, which this format cannot hold")
    return steps.astype(np.int32)


def to_records(header: laspy.LasHeader, places: Array, intensity: Array) -> Array:
    """Returns N point records for places (N x 3, metres in the file's coordinates) and intensities (N, 0 to 1)."""
    records = np.zeros(len(places), header.point_format.dtype())
    records["X"], records["Y"], records["Z"] = to_steps(places, header.offsets).T
    records["intensity"] = np.clip(intensity, 0, 1) * 65535
    records["bit_fields"] = _ONLY_RETURN
    return records


def write_records(path: Path, header: laspy.LasHeader, blocks: Iterable[Array], *, compress: bool) -> int:
    """Writes blocks of point records, and returns the number of points."""
    with open_for_lazrs(path) as file, laspy.LasWriter(file, header, do_compress=compress, closefd=False) as writer:
        for records in blocks:
            writer.write_points(laspy.PackedPointRecord(records, header.point_format))
    return int(writer.header.point_count)


@contextmanager
def open_for_lazrs(path: Path) -> Iterator[BinaryIO]:
    """Opens a new file, and raises OSError if lazrs fails to write to it."""
    with path.open("w+b") as file:
        try:
            yield file
        except lazrs.LazrsError as error:
            raise_write_error(path, error)


def raise_write_error(path: Path, error: Exception) -> None:
    """Raises the OSError behind a library's `error`, which hides it, by writing to the same file once more."""
    with path.open("ab") as file:
        file.write(bytes(io.DEFAULT_BUFFER_SIZE))
    raise OSError(errno.EIO, str(error)) from error

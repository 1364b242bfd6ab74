"""Reads a recording's scans with all their points, timed as odometry timed them."""

from collections.abc import Iterator

import numpy as np

from loopline.dense.reading.thresholds import READING
from loopline_ingest.formats import open_recording
from loopline_ingest.ordering import in_time_order
from loopline_ingest.recording import Notes
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.messages import Scan


def read_sweeps(
    settings: InputSettings, stamps: Array, limits: tuple[float, float], *, is_deskewed: bool
) -> Iterator[Sweep]:
    """Yields the scan of each of (N,) rising `stamps`, without beam correction, between two ranges in metres.

    A sweep's stamp is exactly one of `stamps`. A stamp without a scan is passed over.
    """
    notes = Notes()
    recording = open_recording(settings, notes)
    scans = (reading for reading in recording.readings if isinstance(reading, Scan))
    last = -1
    for scan in in_time_order(scans, False, notes):
        assert isinstance(scan, Scan)
        # Odometry may have changed its mind about guessed point times on the way, which the stamps show.
        for as_deskewed in (is_deskewed, not is_deskewed):
            stamp = scan.stamp_if_deskewed if as_deskewed and scan.stamp_if_deskewed is not None else scan.stamp
            index = int(stamps.searchsorted(stamp - READING.stamp_tolerance))
            if last < index < len(stamps) and stamps[index] - stamp <= READING.stamp_tolerance:
                sweep = Sweep.of(scan, _in_range(scan.points, *limits))
                yield (sweep.as_deskewed() if as_deskewed else sweep)._replace(stamp=int(stamps[index]))
                last = index
                break
        if last == len(stamps) - 1:
            break


def _in_range(points: Array, nearest: float, farthest: float) -> Array | None:
    """Returns the indices of the (N, 3) points between two ranges, or None if all are."""
    x, y, z = np.square(points).T
    squares = x + y + z  # several times faster than a sum along so short an axis
    is_in_range = (squares > nearest**2) & (squares < farthest**2)
    return None if is_in_range.all() else np.flatnonzero(is_in_range)

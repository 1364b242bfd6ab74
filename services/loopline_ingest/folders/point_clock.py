"""Stamps a folder's scans by their own point times, if those continue from scan to scan."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from loopline_ingest.folders.tables.times import TimeSpan
from loopline_ingest.folders.thresholds import FOLDERS
from loopline_ingest.interpretation.point_times import TIME_NAMES, UNITS, PointClock, infer_clock, plausible_period
from loopline_ingest.recording import Arrival, RawCloud
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings


class FolderClock(NamedTuple):
    """A per-point time field that serves as the clock of a whole folder."""

    field: str
    clock: PointClock
    period: int  # ns between scans
    span: TimeSpan  # of the scans' last points
    makes_offsets: bool  # the field is rewritten to count from each scan's first point

    def stamped(self, arrivals: Iterable[Arrival]) -> Iterator[Arrival]:
        """Restamps the clouds. Arrival times keep rising if the clock steps back, so that the jump is bridged."""
        time = self.span.first - self.period
        carried = 0  # ns by which the clock has stepped back so far
        for arrival in arrivals:
            assert isinstance(arrival.data, RawCloud)
            fields = arrival.data.fields
            stamp = time + self.period - carried
            values = _times(fields, self.field)
            if len(values):
                with suppress(OverflowError):
                    stamp = _last_stamp(self.clock, values)
                if self.makes_offsets:
                    stamp = _last_stamp(self.clock, values.min(keepdims=True))
                    fields = fields.copy()
                    fields[self.field] -= values.min()
            if stamp + carried < time - self.period:
                carried = time + self.period - stamp
            time = stamp + carried
            yield Arrival(time, arrival.sensor, RawCloud(stamp, fields))


def find_clock(files: Sequence[Path], read: Callable[[Path], Array], settings: InputSettings) -> FolderClock | None:
    """Returns the folder's clock, or None if the points have no times or these restart in each scan."""
    if settings.time_origin not in ("auto", "absolute"):
        return None
    first = list(islice(_readable(files[: FOLDERS.max_clock_files], read), FOLDERS.clock_scans))
    names = first[0].dtype.names or () if first else ()
    named = (name for pattern in TIME_NAMES for name in names if re.fullmatch(pattern, name.lower()))
    field = settings.time_field or next(named, "")
    sweeps = [values for values in (_times(cloud, field) for cloud in first) if len(values)]
    if not sweeps:
        return None
    longest = max(sweeps, key=np.ptp)
    clock = infer_clock(longest, None, plausible_period(1 / settings.scan_rate), settings.time_unit)
    if not clock:
        return None
    absolute = PointClock(clock.unit, "absolute")
    last = [_times(cloud, field) for cloud in islice(_readable(files[::-1][: FOLDERS.clock_scans], read), 1)]
    try:
        stamps = [_last_stamp(absolute, values) for values in sweeps]
        ends = [_last_stamp(absolute, values) for values in last if len(values)]
    except OverflowError:
        return None
    length = round(float(np.ptp(longest)) * UNITS[clock.unit])
    period = int(np.median(np.diff(stamps))) if len(stamps) > 1 else length
    if period < FOLDERS.min_clock_advance * length or (len(stamps) == 1 and clock.origin != "absolute"):
        return None
    makes_offsets = abs(stamps[0]) < FOLDERS.near_zero_time and settings.time_origin == "auto"
    end = max([*ends, stamps[0] + period * (len(files) - 1)])
    return FolderClock(field, absolute, period, TimeSpan(stamps[0], end), makes_offsets)


def _last_stamp(clock: PointClock, values: Array) -> int:
    stamp, _ = clock.read(values.max(keepdims=True), 0)
    if abs(stamp) >= 2**62:
        raise OverflowError(stamp)
    return stamp


def _readable(files: Sequence[Path], read: Callable[[Path], Array]) -> Iterator[Array]:
    for file in files:
        with suppress(ValueError, OSError):  # counted when it is read for conversion
            if len(cloud := read(file)):
                yield cloud


def _times(cloud: Array, field: str) -> Array:
    """Returns the time field of the valid returns of an (N,) structured cloud. A miss may have a time of zero."""
    names = cloud.dtype.names or ()
    if field not in names:
        return np.zeros(0)
    axes = np.array([cloud[name] for name in names if name.lower() in ("x", "y", "z")]).reshape(-1, len(cloud) or 1)
    return cloud[field][np.isfinite(cloud[field]) & np.isfinite(axes).all(axis=0) & axes.any(axis=0)]

"""Stamps a folder's scans by their own point times, when those run on from scan to scan."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from loopline_ingest.folders.tables.times import Span
from loopline_ingest.interpretation.point_times import TIME_NAMES, UNITS, PointClock, infer_clock
from loopline_ingest.recording import Arrival, RawCloud
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.geometry.time import SECOND

_SCANS = 4  # enough to see the times run on
_LEAST_ADVANCE = 0.5  # of a sweep's length, from one scan to the next
_NEAR_ZERO = SECOND  # times that start below this would be taken for offsets from the stamp


class FolderClock(NamedTuple):
    field: str
    clock: PointClock
    period: int
    span: Span  # of the scans' last points
    makes_offsets: bool  # the field is rewritten to count from each scan's first point

    def stamped(self, arrivals: Iterable[Arrival]) -> Iterator[Arrival]:
        """Arrival times keep rising where the sensor's clock steps back, so that the jump is bridged."""
        time, carried = self.span.first - self.period, 0
        for arrival in arrivals:
            assert isinstance(arrival.data, RawCloud)
            fields, stamp = arrival.data.fields, time + self.period - carried
            if len(values := _times(fields, self.field)):
                with suppress(OverflowError):
                    stamp = _last_stamp(self.clock, values)
                if self.makes_offsets:
                    stamp, fields = _last_stamp(self.clock, values.min(keepdims=True)), fields.copy()
                    fields[self.field] -= values.min()
            if stamp + carried < time - self.period:
                carried = time + self.period - stamp
            time = stamp + carried
            yield Arrival(time, arrival.sensor, RawCloud(stamp, fields))


def find_clock(files: Sequence[Path], read: Callable[[Path], Array], settings: InputSettings) -> FolderClock | None:
    """None if the points have no times, or these start anew in each scan."""
    if settings.time_origin not in ("auto", "absolute"):
        return None
    first = list(islice(_readable(files[: 5 * _SCANS], read), _SCANS))
    names = first[0].dtype.names or () if first else ()
    named = (name for pattern in TIME_NAMES for name in names if re.fullmatch(pattern, name.lower()))
    field = settings.time_field or next(named, "")
    if not (sweeps := [values for cloud in first if len(values := _times(cloud, field))]):
        return None
    longest = max(sweeps, key=np.ptp)
    if not (clock := infer_clock(longest, None, min(max(1 / settings.scan_rate, 0.05), 0.2), settings.time_unit)):
        return None
    absolute = PointClock(clock.unit, "absolute")
    last = [_times(cloud, field) for cloud in islice(_readable(files[::-1][:_SCANS], read), 1)]
    try:
        stamps, ends = ([_last_stamp(absolute, each) for each in some if len(each)] for some in (sweeps, last))
    except OverflowError:
        return None
    length = round(float(np.ptp(longest)) * UNITS[clock.unit])
    period = int(np.median(np.diff(stamps))) if len(stamps) > 1 else length
    if period < _LEAST_ADVANCE * length or (len(stamps) == 1 and clock.origin != "absolute"):
        return None
    makes_offsets = abs(stamps[0]) < _NEAR_ZERO and settings.time_origin == "auto"
    end = max([*ends, stamps[0] + period * (len(files) - 1)])
    return FolderClock(field, absolute, period, Span(stamps[0], end), makes_offsets)


def _last_stamp(clock: PointClock, values: Array) -> int:
    if abs(stamp := clock.read(values.max(keepdims=True), 0)[0]) >= 2**62:
        raise OverflowError(stamp)
    return stamp


def _readable(files: Sequence[Path], read: Callable[[Path], Array]) -> Iterator[Array]:
    for file in files:
        with suppress(ValueError, OSError):  # counted when its turn comes
            if len(cloud := read(file)):
                yield cloud


def _times(cloud: Array, field: str) -> Array:
    """Those of the returns: a miss may have a time of zero."""
    names = cloud.dtype.names or ()
    if field not in names:
        return np.zeros(0)
    axes = np.array([cloud[name] for name in names if name.lower() in ("x", "y", "z")]).reshape(-1, len(cloud) or 1)
    return cloud[field][np.isfinite(cloud[field]) & np.isfinite(axes).all(axis=0) & axes.any(axis=0)]

"""Turns a cloud with any fields into a Scan. What each field means is settled once, from the first clouds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopline_ingest.point_times import PointClock, infer_clock
from loopline_ingest.recording import Notes
from loopline_shared.arrays import Array
from loopline_shared.clock import to_seconds
from loopline_shared.messages import Scan

_TIME_NAMES = ("t", "time", "timestamp", "offset_time", "time_stamp", "time_offset", "timestamps", "stamp")
_INTENSITY_NAMES = ("intensity", "reflectivity", "reflectance", "i", "intensities", "signal", "remission")


class RawCloud(NamedTuple):
    stamp: int
    fields: Array  # structured, one row for each point


class CloudLayout:
    def __init__(self, samples: Sequence[RawCloud], notes: Notes, *, stamps_are_real: bool = True) -> None:
        sample = max(samples, key=lambda cloud: len(cloud.fields))
        fields = sample.fields[_returns(sample.fields)[1]]
        self._intensity = _first_of(fields, _INTENSITY_NAMES)
        self._full_scale = _full_scale(fields[self._intensity]) if self._intensity else 1.0
        notes.chose("intensity", f"field {self._intensity!r}, 0 to {self._full_scale:g}" if self._intensity else "none")

        gaps = np.diff([cloud.stamp for cloud in samples])
        period = to_seconds(int(np.median(gaps))) if len(gaps) else 0.1
        self._time = _first_of(fields, _TIME_NAMES)
        self.clock: PointClock | None = None
        if self._time and len(fields):
            header = sample.stamp if stamps_are_real else None
            self.clock = infer_clock(fields[self._time], header, min(max(period, 0.05), 0.2))
        if self.clock:
            notes.chose("point times", f"field {self._time!r}, {self.clock}")
        elif self._time:
            notes.warn(f"field {self._time!r} does not hold the times of a sweep; scans are taken as already deskewed")
        else:
            notes.chose("point times", "none; scans are taken as already deskewed")

    def to_scan(self, cloud: RawCloud) -> Scan:
        points, seen = _returns(cloud.fields)
        if not seen.all():
            points = np.compress(seen, points, axis=0)
        stamp, intensity, offsets = cloud.stamp, None, None
        if self._intensity:
            intensity = cloud.fields[self._intensity].astype(np.float32)[seen] / np.float32(self._full_scale)
            intensity = np.fmin(np.fmax(intensity, 0), 1)  # unlike clip, this also clears NaN
        if self.clock and self._time and len(points):
            stamp, offsets = self.clock.read(np.ascontiguousarray(cloud.fields[self._time])[seen], cloud.stamp)
            if not offsets.min() > -1:
                raise ValueError(f"its point times span {-offsets.min():.3g} s")
        return Scan(stamp=stamp, points=points, intensity=intensity, offsets=offsets)


def _returns(fields: Array) -> tuple[Array, Array]:
    """All points, and which of them are returns: drivers mark a miss with NaN or with zeros."""
    names = [_first_of(fields, (axis,)) for axis in "xyz"]
    if None in names:
        raise ValueError(f"it has no x, y and z fields, only: {', '.join(fields.dtype.names or ())}")
    with np.errstate(over="ignore", invalid="ignore"):
        x, y, z = (fields[name].astype(np.float32) for name in names)
        squared = x * x + y * y + z * z
    return np.stack([x, y, z], axis=1), (squared > 0) & (squared < np.inf)


def _first_of(fields: Array, wanted: Sequence[str]) -> str | None:
    present = {name.lower(): name for name in fields.dtype.names or ()}
    return next((present[name] for name in wanted if name in present), None)


def _full_scale(values: Array) -> float:
    values = values[np.isfinite(values)]
    peak = values.max(initial=0)
    if peak <= 255:
        return 1.0 if peak <= 1 else 255.0
    # Raw signal counts fill little of their 16 bits; a few retroreflectors should not darken the rest.
    return float(2 ** np.ceil(np.log2(max(np.percentile(values, 99), 256))))

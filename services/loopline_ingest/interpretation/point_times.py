"""Infers what a cloud's time field means from its values, since vendors share field names but not units."""

import math
from dataclasses import dataclass

import numpy as np

from loopline_ingest.interpretation.thresholds import POINT_TIMES
from loopline_shared.arrays import Array
from loopline_shared.geometry.time import SECOND

TIME_NAMES = ("t", "time", "timestamp", "offset_time", ".*time.*", ".*stamp.*", "ts|dt|.*offset.*")
UNITS = {"s": SECOND, "ms": 1_000_000, "us": 1_000, "ns": 1}  # nanoseconds in each


@dataclass(frozen=True)
class PointClock:
    """The unit and the origin of a per-point time field."""

    unit: str  # a key of UNITS
    origin: str  # "header", "absolute", "start" or "end", as __str__ explains

    def read(self, values: Array, header: int) -> tuple[int, Array]:
        """Returns the last point's stamp in ns, and each point's (N,) seconds from it, which are at most 0.

        `values` is the (N,) time field in `unit`, and `header` the cloud's stamp in ns.
        """
        scale = UNITS[self.unit]
        last = values.max()
        before_last = (last - values).astype(np.float32)  # this way round, unsigned values cannot wrap
        if self.origin == "start":
            stamp = header + round(float(before_last.max()) * scale)
        elif self.origin == "end":
            stamp = header
        else:
            whole = int(last)
            stamp = whole * scale + round((last.item() - whole) * scale) + (header if self.origin == "header" else 0)
        return stamp, before_last * np.float32(-scale / SECOND)

    def __str__(self) -> str:
        origins = {
            "header": "from the header's stamp",
            "absolute": "absolute",
            "start": "the first at the header's stamp",
            "end": "the last at the header's stamp",
        }
        return f"{self.unit}, {origins[self.origin]}"


def infer_clock(
    values: Array, header: int | None, period: float, unit: str = "auto", origin: str = "auto", share: float = 1.0
) -> PointClock | None:
    """Returns the meaning of the (N,) `values`, or None if they cannot be the times of one sweep.

    `header` is the cloud's stamp in ns, `period` the sweep's seconds, and `share` the part of it that one message
    lasts.
    """
    first, last = float(values.min()), float(values.max())
    if not POINT_TIMES.min_span < last - first < math.inf:
        return None
    is_float32 = values.itemsize == 4 and values.dtype.kind == "f"
    if is_float32 and abs(last) > POINT_TIMES.max_float32_ratio * (last - first):
        return None
    if unit == "auto":
        unit = min(UNITS, key=lambda name: abs(math.log((last - first) * UNITS[name] / SECOND / (share * period / 2))))
    first, last = first * UNITS[unit] / SECOND, last * UNITS[unit] / SECOND
    tolerance = POINT_TIMES.max_periods * period
    if last - first > tolerance:
        return None
    if origin != "auto":
        return PointClock(unit, origin)
    if max(abs(first), abs(last)) < tolerance:
        return PointClock(unit, "header")
    return PointClock(unit, "absolute" if header is None or abs(first - header / SECOND) < tolerance else "start")


def plausible_period(seconds: float) -> float:
    """Clamps the time between scans to what one sweep of a LiDAR may last."""
    return min(max(seconds, POINT_TIMES.min_period), POINT_TIMES.max_period)

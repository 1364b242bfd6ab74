"""Works out what a cloud's time field means from its values: vendors share names but not units."""

import math
from dataclasses import dataclass

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.time import SECOND

TIME_NAMES = ("t", "time", "timestamp", "offset_time", ".*time.*", ".*stamp.*", "ts|dt|.*offset.*")
UNITS = {"s": SECOND, "ms": 1_000_000, "us": 1_000, "ns": 1}  # nanoseconds in each


@dataclass(frozen=True)
class PointClock:
    unit: str
    origin: str

    def read(self, values: Array, header: int) -> tuple[int, Array]:
        """The stamp of the last point, and each point's seconds from it."""
        scale, last = UNITS[self.unit], values.max()
        before_last = (last - values).astype(np.float32)  # this way round, unsigned values cannot wrap
        if self.origin in ("start", "end"):
            stamp = header + round(float(before_last.max()) * scale) * (self.origin == "start")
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
    """None if the values cannot be the times of one sweep: all equal, say, or an epoch in float32.

    `share` is how much of the period one message lasts.
    """
    first, last = float(values.min()), float(values.max())
    if not 1e-30 < last - first < math.inf or (
        values.itemsize == 4 and values.dtype.kind == "f" and abs(last) > 1e5 * (last - first)
    ):
        return None
    if unit == "auto":
        unit = min(UNITS, key=lambda name: abs(math.log((last - first) * UNITS[name] / SECOND / (share * period / 2))))
    first, last = first * UNITS[unit] / SECOND, last * UNITS[unit] / SECOND
    if last - first > 4 * period:
        return None
    if origin != "auto":
        return PointClock(unit, origin)
    if max(abs(first), abs(last)) < 4 * period:
        return PointClock(unit, "header")
    return PointClock(unit, "absolute" if header is None or abs(first - header / SECOND) < 4 * period else "start")

"""Tells whether a LiDAR's messages are only parts of a sweep, and joins such slices into scans."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from loopline_ingest.interpretation.merging import columns
from loopline_ingest.interpretation.thresholds import SLICES
from loopline_shared.arrays import Array
from loopline_shared.geometry.time import SECOND, to_seconds
from loopline_shared.messages import Scan


class Slicing(NamedTuple):
    """How a LiDAR's sweeps are split into messages."""

    period: float  # seconds from one slice to the next
    duration: float  # seconds of slices in a scan
    is_revolution: bool  # False for a pattern that never repeats

    @property
    def per_scan(self) -> int:
        return max(round(self.duration / self.period), 1)

    def __str__(self) -> str:
        whole = "whole revolutions" if self.is_revolution else "scans"
        return (
            f"each message is part of a sweep; about {self.per_scan} are joined into {whole} of {self.duration:.2f} s"
        )


def find_slicing(stamps: Sequence[int], clouds: Sequence[Array]) -> Slicing | None:
    """Returns how the first messages are sliced, or None if each is a whole sweep.

    `stamps` are in ns, and each cloud is (N, 3) in metres in the LiDAR frame.

    Whole sweeps look in the same directions every time, however narrow or flat their field of view. Slices do not.
    """
    if sum(len(points) > 0 for points in clouds) < SLICES.min_messages:
        return None
    period = _period(stamps)
    if not 0 < period <= SLICES.max_slice_period:
        return None
    cell_sizes = SLICES.cell_sizes[-1:] if SLICES.min_sweep < period < SLICES.min_3d_sweep else SLICES.cell_sizes
    seen = _directions_seen(clouds, cell_sizes)
    filled = seen[seen.any(axis=1)]
    visits = filled.sum(axis=0)
    shared = (visits * (visits - 1)).sum() / (visits.sum() * (len(filled) - 1))
    new = (filled[1:] & ~filled[:-1]).sum() / filled[1:].sum()
    if shared > SLICES.max_shared or (new < SLICES.min_new and period > SLICES.min_sweep):
        return None
    is_sector = new > SLICES.min_new_in_sector or period < SLICES.min_sweep
    if is_sector and (revolution := _revolution_seconds(np.subtract(stamps, stamps[0]) / SECOND, seen, period)):
        return Slicing(period, revolution, is_revolution=True)
    longest = SLICES.max_sparse_slice if shared < SLICES.max_shared_if_sparse else SLICES.max_slice
    return Slicing(period, SLICES.scan_duration, is_revolution=False) if period <= longest else None


def _period(stamps: Sequence[int]) -> float:
    """Returns the median gap in seconds, or the mean gap if packets are stamped in bursts."""
    gaps = np.sort(np.diff(stamps))
    usual = float(np.median(gaps))
    is_uneven = gaps[len(gaps) // 4] < gaps.mean() / SLICES.burst_ratio
    is_bursty = is_uneven and gaps[0] >= 0 and gaps[-1] < SLICES.scan_duration * SECOND
    return max(float(gaps.mean()) if is_bursty else usual, 0) / SECOND


def _directions_seen(clouds: Sequence[Array], cell_degrees: Sequence[float]) -> Array:
    """Returns a (messages, cells) mask of the azimuth and elevation cells in which each message has a point."""
    rng = np.random.default_rng(0)  # random, as a stride could hit one beam only
    samples = [
        each if len(each) <= SLICES.sample_size else each[rng.integers(len(each), size=SLICES.sample_size)]
        for each in clouds
    ]
    x, y, z = np.concatenate(samples).T
    angles = np.degrees([np.arctan2(y, x) + np.pi, np.arctan2(z, np.hypot(x, y))])
    for size in cell_degrees:
        column, row = np.floor(angles / size + [[0.0], [SLICES.elevation_offset]]).astype(int)
        cells = (row - row.min()) * 1000 + column - column.min()
        is_seen = np.bincount(cells) > 0  # far quicker than to sort them
        if is_seen.sum() >= SLICES.min_cells:
            break
    seen = np.zeros((len(clouds), is_seen.sum()), bool)
    seen[np.repeat(np.arange(len(clouds)), [len(each) for each in samples]), (is_seen.cumsum() - 1)[cells]] = True
    return seen


def _revolution_seconds(times: Array, seen: Array, period: float) -> float | None:
    """Returns the seconds after which the sensor revisits a direction, or None if that is not regular.

    `times` is (messages,) in seconds, and `seen` is the mask from _directions_seen.
    """
    entered = seen & ~np.vstack([seen[:1] & (period < SLICES.min_sweep), seen[:-1]])
    cell, message = np.nonzero(entered.T)
    revisits = np.diff(times[message])[np.diff(cell) == 0]
    if len(revisits) < seen.shape[1] * SLICES.min_revisited:
        return None
    usual = float(np.median(revisits))
    regular = revisits
    for tolerance in SLICES.revisit_tolerances:
        regular = revisits[
            np.abs(revisits - usual) <= max(tolerance * period, SLICES.relative_revisit_tolerance * usual)
        ]
        usual = float(regular.mean()) if len(regular) else usual
    if len(regular) < SLICES.min_regular * len(revisits) or not SLICES.min_revolution <= usual <= SLICES.max_revolution:
        return None
    return usual


class SliceJoiner:
    """Joins one LiDAR's slices into scans. Each point keeps its own time."""

    def __init__(self, slicing: Slicing) -> None:
        self._period, self._duration = slicing.period, slicing.duration
        self._slices: list[Scan] = []

    def add(self, part: Scan) -> Iterator[Scan]:
        if self._slices and abs(self._seconds_until(part)) > SLICES.max_scan_length * self._duration:
            yield from self.flush()
        self._slices.append(part)
        if self._seconds_until(part) >= self._duration - self._period / 2:
            yield from self.flush()

    def flush(self) -> Iterator[Scan]:
        """Yields the scan in progress, if at least half of it is there."""
        is_half = (
            bool(self._slices) and self._seconds_until(self._slices[-1]) >= SLICES.min_scan_length * self._duration
        )
        slices, self._slices = self._slices, []
        if not is_half:
            return
        stamp = max(part.stamp for part in slices)
        points, intensity, offsets = (np.concatenate(column) for column in zip(*map(columns, slices), strict=True))
        ends = np.array([to_seconds(part.stamp - stamp) for part in slices], np.float32)
        yield Scan(
            stamp=stamp,
            points=points,
            intensity=intensity if any(part.intensity is not None for part in slices) else None,
            offsets=offsets + np.repeat(ends, [len(part.points) for part in slices]),
        )

    def _seconds_until(self, part: Scan) -> float:
        return to_seconds(part.stamp - self._slices[0].stamp) + self._period

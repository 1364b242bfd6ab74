"""Tells whether a LiDAR's messages are only parts of a sweep, and joins such slices into scans."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from loopline_ingest.interpretation.merging import columns
from loopline_shared.arrays import Array
from loopline_shared.geometry.time import SECOND, to_seconds
from loopline_shared.messages import Scan

_SCAN_SECONDS = 0.1  # for a pattern that never repeats; Livox's drivers do the same
_TURN_SECONDS = (0.04, 1.0)  # a faster turn is a prism's, which does not fill the field of view
_LONGEST_SLICE = 0.04  # seconds; more of a pattern that never repeats can be tracked as it is
_LONGEST_SPARSE_SLICE = 0.065  # seconds; unless messages hold much less than their time's worth
_SHORTEST_3D_SWEEP = 0.022  # seconds; faster messages are compared in the finest cells
_SHORTEST_SWEEP = 0.008  # seconds; the fastest 2D scanners make 100 sweeps a second
_CELL_DEGREES = (6.0, 3.0, 1.5)  # coarse, so that a downsampled sweep fills them; finer for a narrow field
_FEWEST_CELLS = 100  # in the field of view, or the next size is taken
_MOST_SHARED = 0.7  # of a slice's directions that another has too; a handheld's real sweeps share over 0.75
_MOST_SHARED_IF_SPARSE = 0.35  # a Mid-360's real slices share 0.12 to 0.26
_LEAST_NEW = 0.4  # of a slice's directions that the one before lacks; real sweeps 0.1, real slices over 0.55
_LEAST_NEW_IN_SECTOR = 0.7  # sectors meet only at their edges
_LEAST_REGULAR = 0.8  # of the directions that a spinner comes back to after one turn
_LONGEST_SCAN = 1.5  # of the usual length; a gap that would stretch a scan further ends it
_SAMPLE = 40_000  # points of a message that are looked at


class Slicing(NamedTuple):
    period: float  # seconds from one slice to the next
    duration: float  # seconds of slices in a scan
    is_turn: bool  # else the pattern does not repeat

    @property
    def per_scan(self) -> int:
        return max(round(self.duration / self.period), 1)

    def __str__(self) -> str:
        whole = "whole turns" if self.is_turn else "scans"
        return (
            f"each message is part of a sweep; about {self.per_scan} are joined into {whole} of {self.duration:.2f} s"
        )


def find_slicing(stamps: Sequence[int], clouds: Sequence[Array]) -> Slicing | None:
    """From the first messages' stamps and points (N x 3, sensor frame). None if each is a whole sweep.

    Whole sweeps look in the same directions every time, however narrow or flat their field of view. Slices do not.
    """
    if sum(len(points) > 0 for points in clouds) < 4 or not 0 < (period := _period(stamps)) <= _TURN_SECONDS[1] / 4:
        return None
    seen = _directions_seen(
        clouds, _CELL_DEGREES[-1:] if _SHORTEST_SWEEP < period < _SHORTEST_3D_SWEEP else _CELL_DEGREES
    )
    filled = seen[seen.any(axis=1)]
    visits = filled.sum(axis=0)
    shared = (visits * (visits - 1)).sum() / (visits.sum() * (len(filled) - 1))
    new = (filled[1:] & ~filled[:-1]).sum() / filled[1:].sum()
    if shared > _MOST_SHARED or (new < _LEAST_NEW and period > _SHORTEST_SWEEP):
        return None
    is_sector = new > _LEAST_NEW_IN_SECTOR or period < _SHORTEST_SWEEP
    if is_sector and (turn := _turn_seconds(np.subtract(stamps, stamps[0]) / SECOND, seen, period)):
        return Slicing(period, turn, is_turn=True)
    longest = _LONGEST_SPARSE_SLICE if shared < _MOST_SHARED_IF_SPARSE else _LONGEST_SLICE
    return Slicing(period, _SCAN_SECONDS, is_turn=False) if period <= longest else None


def _period(stamps: Sequence[int]) -> float:
    """The median gap in seconds, or the mean if packets are stamped in bursts."""
    gaps = np.sort(np.diff(stamps))
    usual = float(np.median(gaps))
    is_bursty = gaps[len(gaps) // 4] < gaps.mean() / 4 and gaps[0] >= 0 and gaps[-1] < _SCAN_SECONDS * SECOND
    return max(float(gaps.mean()) if is_bursty else usual, 0) / SECOND


def _directions_seen(clouds: Sequence[Array], cell_degrees: Sequence[float]) -> Array:
    """Messages by cells of azimuth and elevation: whether the message has a point in the cell."""
    rng = np.random.default_rng(0)  # a stride could keep to one beam
    samples = [each if len(each) <= _SAMPLE else each[rng.integers(len(each), size=_SAMPLE)] for each in clouds]
    x, y, z = np.concatenate(samples).T
    angles = np.degrees([np.arctan2(y, x) + np.pi, np.arctan2(z, np.hypot(x, y))])
    for size in cell_degrees:
        column, row = np.floor(angles / size + [[0.0], [0.43]]).astype(int)  # no border at a round elevation
        cells, cell_of = np.unique(row * 1000 + column, return_inverse=True)
        if len(cells) >= _FEWEST_CELLS:
            break
    seen = np.zeros((len(clouds), len(cells)), bool)
    seen[np.repeat(np.arange(len(clouds)), [len(each) for each in samples]), cell_of] = True
    return seen


def _turn_seconds(times: Array, seen: Array, period: float) -> float | None:
    """The time after which the sensor comes back to a direction, if that is regular."""
    entered = seen & ~np.vstack([seen[:1] & (period < _SHORTEST_SWEEP), seen[:-1]])
    cell, message = np.nonzero(entered.T)
    returns = np.diff(times[message])[np.diff(cell) == 0]
    if len(returns) < seen.shape[1] / 4:
        return None
    usual, regular = float(np.median(returns)), returns
    for tolerance in (1.2, 0.8):  # periods; a turn that is no whole number of slices returns after two counts
        regular = returns[np.abs(returns - usual) <= max(tolerance * period, 0.1 * usual)]
        usual = float(regular.mean()) if len(regular) else usual
    if len(regular) < _LEAST_REGULAR * len(returns) or not _TURN_SECONDS[0] <= usual <= _TURN_SECONDS[1]:
        return None
    return usual


class Joiner:
    """Collects one LiDAR's slices. Each point keeps its own time."""

    def __init__(self, slicing: Slicing) -> None:
        self._period, self._duration = slicing.period, slicing.duration
        self._slices: list[Scan] = []

    def add(self, part: Scan) -> Iterator[Scan]:
        if self._slices and abs(self._seconds_until(part)) > _LONGEST_SCAN * self._duration:
            yield from self.flush()
        self._slices.append(part)
        if self._seconds_until(part) >= self._duration - self._period / 2:
            yield from self.flush()

    def flush(self) -> Iterator[Scan]:
        """The scan under way, if at least half of it is there."""
        is_half = bool(self._slices) and self._seconds_until(self._slices[-1]) >= 0.499 * self._duration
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

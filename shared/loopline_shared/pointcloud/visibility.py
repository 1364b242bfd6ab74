"""Tests points against a scan's range image: a beam that went past a position shows that nothing was there."""

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.pointcloud.thresholds import VISIBILITY


class FreeSpace:
    """Treats space as free up to the nearest return around each direction."""

    def __init__(self, points: Array, bin_degrees: float = VISIBILITY.bin_degrees) -> None:
        """Builds the range image of one scan's `points`, (N, 3), in metres from the sensor."""
        self._bins = round(180 / bin_degrees), round(360 / bin_degrees)
        bins, ranges = self._locate(points)
        self._free_to = self._image(bins, ranges).ravel()

    def _image(self, bins: Array, ranges: Array) -> Array:
        """Returns the metres of free space by elevation and azimuth, with NaN where that is unknown."""
        nearest = np.full(self._bins[0] * self._bins[1], np.inf, np.float32)
        np.minimum.at(nearest, bins, ranges)
        image = nearest.reshape(self._bins)
        # Only with returns both above and below is a grazing surface, such as far ground, sure to be nearer.
        beside = np.minimum(np.minimum(np.roll(image, 1, axis=1), np.roll(image, -1, axis=1)), image)
        above, below = np.roll(beside, -1, axis=0), np.roll(beside, 1, axis=0)
        is_seen = np.isfinite(np.minimum(beside, above)) & np.isfinite(below)
        return np.where(is_seen, np.minimum(np.minimum(above, below), beside), np.nan)

    def test(self, points: Array, margin: float) -> tuple[Array, Array]:
        """Returns two (N,) masks: the points that the scan saw through, and those that it saw or saw through.

        `points` is (N, 3), in the scan's frame. It and `margin` are in metres.
        """
        bins, ranges = self._locate(points)
        beyond = self._free_to[bins] - ranges
        tolerance = margin + VISIBILITY.range_tolerance * ranges
        return beyond > tolerance, beyond > -tolerance

    def _locate(self, points: Array) -> tuple[Array, Array]:
        """Returns each point's flat index in the range image, (N,), and its range in metres, (N,)."""
        x, y, z = points.T.astype(np.float32)
        rows, columns = self._bins
        horizontal = np.sqrt(x * x + y * y)
        row = np.minimum(((np.arctan2(z, horizontal) + np.pi / 2) * (rows / np.pi)).astype(np.int32), rows - 1)
        column = np.minimum(((np.arctan2(y, x) + np.pi) * (columns / (2 * np.pi))).astype(np.int32), columns - 1)
        return row * columns + column, np.sqrt(horizontal * horizontal + z * z)


class Backdrop(FreeSpace):
    """Treats space as free up to the farthest return in each direction, which dust or snow does not change."""

    def _image(self, bins: Array, ranges: Array) -> Array:
        farthest = np.full(self._bins[0] * self._bins[1], np.nan, np.float32)
        np.fmax.at(farthest, bins, ranges)
        image = farthest.reshape(self._bins)
        # A grazing surface is nearer below or to one side. Above there may be only sky.
        beside = np.fmin(np.roll(image, 1, axis=1), np.roll(image, -1, axis=1))
        return np.fmin(np.minimum(image, beside), np.roll(image, 1, axis=0))

    @property
    def solid_angle(self) -> float:
        """Returns the steradians from which returns came."""
        rows, columns = self._bins
        bands = 2 * np.pi * np.diff(np.sin(np.linspace(-np.pi / 2, np.pi / 2, rows + 1)))
        return float(bands @ np.isfinite(self._free_to).reshape(rows, columns).mean(axis=1))

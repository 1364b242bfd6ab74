"""What one scan proves about other points: a beam that went past a place shows that nothing was there."""

import numpy as np

from loopline_shared.arrays import Array

_RANGE_SLACK = 0.03  # of the range, for errors of attitude and for the width of a bin


class FreeSpace:
    """Free up to the nearest return around each direction."""

    def __init__(self, points: Array, bin_degrees: float = 2.0) -> None:
        """`points` are one scan's, in a frame whose origin is the sensor."""
        self._bins = round(180 / bin_degrees), round(360 / bin_degrees)
        self._free_to = self._image(*self._locate(points)).ravel()

    def _image(self, bins: Array, ranges: Array) -> Array:
        nearest = np.full(self._bins[0] * self._bins[1], np.inf, np.float32)
        np.minimum.at(nearest, bins, ranges)
        image = nearest.reshape(self._bins)
        # Only with returns both above and below is a grazing surface, such as far ground, sure to be nearer.
        beside = np.minimum(np.minimum(np.roll(image, 1, axis=1), np.roll(image, -1, axis=1)), image)
        above, below = np.roll(beside, -1, axis=0), np.roll(beside, 1, axis=0)
        is_seen = np.isfinite(np.minimum(beside, above)) & np.isfinite(below)
        return np.where(is_seen, np.minimum(np.minimum(above, below), beside), np.nan)

    def test(self, points: Array, margin: float) -> tuple[Array, Array]:
        """Which points, in the scan's frame, it saw through; and which it saw or saw through."""
        bins, ranges = self._locate(points)
        beyond = self._free_to[bins] - ranges
        slack = margin + _RANGE_SLACK * ranges
        return beyond > slack, beyond > -slack

    def _locate(self, points: Array) -> tuple[Array, Array]:
        x, y, z = points.T.astype(np.float32)
        flat, (rows, columns) = np.sqrt(x * x + y * y), self._bins
        row = np.minimum(((np.arctan2(z, flat) + np.pi / 2) * (rows / np.pi)).astype(np.int32), rows - 1)
        column = np.minimum(((np.arctan2(y, x) + np.pi) * (columns / (2 * np.pi))).astype(np.int32), columns - 1)
        return row * columns + column, np.sqrt(flat * flat + z * z)


class Backdrop(FreeSpace):
    """Free up to the farthest return in each direction, which dust or snow in front of it does not change."""

    def _image(self, bins: Array, ranges: Array) -> Array:
        farthest = np.full(self._bins[0] * self._bins[1], np.nan, np.float32)
        np.fmax.at(farthest, bins, ranges)
        image = farthest.reshape(self._bins)
        # A grazing surface is nearer below or to one side. Above there may be only sky.
        beside = np.fmin(np.roll(image, 1, axis=1), np.roll(image, -1, axis=1))
        return np.fmin(np.minimum(image, beside), np.roll(image, 1, axis=0))

    @property
    def solid_angle(self) -> float:
        """Steradians from which returns came."""
        rows, columns = self._bins
        bands = 2 * np.pi * np.diff(np.sin(np.linspace(-np.pi / 2, np.pi / 2, rows + 1)))
        return float(bands @ np.isfinite(self._free_to).reshape(rows, columns).mean(axis=1))

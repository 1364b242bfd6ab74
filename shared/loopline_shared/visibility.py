"""What one scan proves about other points: a beam that went past a place shows that nothing was there."""

import numpy as np

from loopline_shared.arrays import Array


class FreeSpace:
    def __init__(self, points: Array, bin_degrees: float = 2.0) -> None:
        """`points` are one scan's, in a frame whose origin is the sensor."""
        self._bins = round(180 / bin_degrees), round(360 / bin_degrees)
        nearest = np.full(self._bins[0] * self._bins[1], np.inf, np.float32)
        np.minimum.at(nearest, *self._locate(points))
        image = nearest.reshape(self._bins)
        # Only with returns both above and below is a grazing surface, such as far ground, sure to be nearer.
        beside = np.minimum(np.minimum(np.roll(image, 1, axis=1), np.roll(image, -1, axis=1)), image)
        above, below = np.roll(beside, -1, axis=0), np.roll(beside, 1, axis=0)
        is_seen = np.isfinite(np.minimum(beside, above)) & np.isfinite(below)
        self._free_to = np.where(is_seen, np.minimum(np.minimum(above, below), beside), np.nan).ravel()

    def test(self, points: Array, margin: float) -> tuple[Array, Array]:
        """Which points, in the scan's frame, it saw through; and which it saw or saw through."""
        bins, ranges = self._locate(points)
        beyond = self._free_to[bins] - ranges
        slack = margin + 0.03 * ranges
        return beyond > slack, beyond > -slack

    def _locate(self, points: Array) -> tuple[Array, Array]:
        x, y, z = points.T.astype(np.float32)
        flat, (rows, columns) = np.sqrt(x * x + y * y), self._bins
        row = np.minimum(((np.arctan2(z, flat) + np.pi / 2) * (rows / np.pi)).astype(np.int32), rows - 1)
        column = np.minimum(((np.arctan2(y, x) + np.pi) * (columns / (2 * np.pi))).astype(np.int32), columns - 1)
        return row * columns + column, np.sqrt(flat * flat + z * z)

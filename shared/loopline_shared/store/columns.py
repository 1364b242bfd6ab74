"""Holds arrays that grow a row at a time."""

import numpy as np

from loopline_shared.arrays import Array


class GrowingArray:
    """Holds rows of one shape, and enlarges its storage when it is full."""

    def __init__(self, *shape: int, dtype: type = np.float64) -> None:
        self._rows: Array = np.zeros((0, *shape), dtype)
        self._count = 0

    def append(self, row: Array | float) -> None:
        if self._count == len(self._rows):
            larger = np.zeros((2 * self._count + 64, *self._rows.shape[1:]), self._rows.dtype)
            larger[: self._count] = self._rows  # the rest takes no memory until it is written
            self._rows = larger
        self._rows[self._count] = row
        self._count += 1

    def replace(self, rows: Array) -> None:
        self._rows, self._count = rows, len(rows)

    def __len__(self) -> int:
        return self._count

    @property
    def values(self) -> Array:
        return self._rows[: self._count]


def changed_blocks(known: Array, current: Array) -> list[int]:
    """Returns the numbers of the blocks that are new or have changed. Each argument is (B, 2): number and version."""
    versions = dict(known.tolist())
    return [number for number, version in current.tolist() if versions.get(number) != version]


NO_BLOCKS = np.zeros((0, 2), np.int64)

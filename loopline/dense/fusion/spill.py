"""Keeps the placed points and the scans' free space on disk, until their tiles are fused."""

import os
import tempfile
from array import array
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from loopline.dense.fusion.kernels.records import CORE_CELLS, KEY_BITS, KEY_ZERO, RECORD, sort_by_place
from loopline.dense.fusion.kernels.thresholds import IMAGE, TILE
from loopline.dense.fusion.thresholds import TILING
from loopline_shared.arrays import Array

_RECORD_BYTES = 2 * RECORD


class View(NamedTuple):
    """Holds the free space of one scan."""

    map_from_lidar: Array  # (4, 4), half way through the sweep
    first_row: int  # of the rows of elevation that have returns, which are all that the image holds
    image: Array  # as in kernels/range_images.py


class Batch(NamedTuple):
    """Holds some consecutive scans, sorted into tiles."""

    records: Array  # (M, RECORD), tile by tile
    keys: Array  # (T,), of the tiles
    counts: Array  # (T,), of their records
    views: list[View]
    scans: int


class Spill:
    """Is one file without a name, so that nothing is left of it however the process ends.

    One thread adds to it. After that, any number may read.
    """

    def __init__(self, folder: Path, cell: float) -> None:
        """`cell` is the side of a tile's cells, in metres."""
        self.cell = cell
        self.sizes: dict[int, int] = defaultdict(int)  # each tile's records, by key
        self.view_poses: list[Array] = []
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._pieces: dict[int, array[int]] = defaultdict(lambda: array("q"))  # by key: offset, count, offset, ...
        self._images: list[tuple[int, int, int]] = []  # offset, rows and first row

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()

    def add(self, batch: Batch) -> None:
        offset = self._file.tell()
        self._file.write(batch.records.data)
        for key, count in zip(batch.keys.tolist(), batch.counts.tolist(), strict=True):
            self._pieces[key].extend((offset, count))
            self.sizes[key] += count
            offset += count * _RECORD_BYTES
        for view in batch.views:
            self.view_poses.append(view.map_from_lidar)
            self._images.append((self._file.tell(), len(view.image), view.first_row))
            self._file.write(view.image.data)
        self._file.flush()

    def corner(self, key: int) -> Array:
        """Returns the corner of a tile's halo, (3,), in metres in the map frame."""
        tile = np.array([key >> shift * KEY_BITS & (1 << KEY_BITS) - 1 for shift in (2, 1, 0)]) - KEY_ZERO
        return ((tile - 0.5) * CORE_CELLS - TILE.halo) * self.cell

    def records(self, key: int) -> Iterator[Array]:
        """Yields a tile's records in chunks of (N, RECORD). Those of one cell come in the order of their scans."""
        pieces = np.frombuffer(self._pieces[key], np.int64).reshape(-1, 2)
        chunks = np.cumsum(pieces[:, 1]) // TILING.chunk_records
        for chunk in np.split(pieces, np.flatnonzero(np.diff(chunks)) + 1):
            records, filled = np.empty((chunk[:, 1].sum(), RECORD), np.uint16), 0
            for offset, count in chunk.tolist():
                self._read(records[filled : filled + count], offset)
                filled += count
            yield sort_by_place(records)

    def image(self, view: int) -> tuple[Array, int]:
        """Returns a view's image and its first row."""
        offset, rows, first_row = self._images[view]
        return self._read(np.empty((rows, IMAGE.columns), np.uint8), offset), first_row

    def _read(self, into: Array, offset: int) -> Array:
        os.preadv(self._file.fileno(), [into.data], offset)
        return into

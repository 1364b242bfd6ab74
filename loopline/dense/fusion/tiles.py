"""Turns the records of one tile into the map's points."""

import math
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from loopline.dense.blocks import DenseBlock
from loopline.dense.fusion.binning import Way
from loopline.dense.fusion.cleaning import Cleaner
from loopline.dense.fusion.kernels import cells as c
from loopline.dense.fusion.kernels import projection as p
from loopline.dense.fusion.kernels import voxels as v
from loopline.dense.fusion.kernels.records import BRIGHTEST, CORE_CELLS
from loopline.dense.fusion.kernels.records import INTENSITY as INTENSITY_COLUMN
from loopline.dense.fusion.kernels.thresholds import GAIN, TILE
from loopline.dense.fusion.spill import Spill
from loopline.dense.fusion.surfaces import fit_planes
from loopline.dense.fusion.thresholds import INTENSITY, SURFACE, TILING
from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import WAYS

_STRIPES = 16


class _Workspace(threading.local):
    """Holds one thread's large arrays from tile to tile, since fresh pages cost more than a small tile's work."""

    def __init__(self) -> None:
        self.index = np.zeros((TILE.cells,) * 3, np.int32)
        self.places = np.empty((TILE.cells**3, 3), np.int32)
        self.sums = np.empty((TILE.cells**3, c.SUMS))
        self.table = np.empty(4 * TILING.most_voxels, np.int32)
        self.voxels = np.empty((TILING.most_voxels, p.VOXEL), np.float32)
        self.chunks: tuple[int, list[Array]] = (0, [])  # the last tile that was small enough to keep, by key
        self.tags = np.empty((TILING.most_voxels, v.TAGS), np.int32)


class TileFuser:
    """Cleans, smooths and averages tiles. Any number of threads may use it."""

    def __init__(self, spill: Spill, way: Way, resolution: float) -> None:
        self._spill, self._way, self._resolution = spill, way, resolution
        self._cleaner = Cleaner(spill)
        self._work = _Workspace()

    def fuse(self, key: int, gains: v.Gains) -> list[DenseBlock]:
        """Returns the points of the voxels whose middles lie in a tile's core."""
        low = self._spill.corner(key) + TILE.halo * self._spill.cell
        # Rounding first makes two tiles agree about a voxel whose middle lies on their seam.
        bounds = np.array([low, low + CORE_CELLS * self._spill.cell]) / self._resolution
        first, end = np.ceil(np.round(bounds - 0.5, 4)).astype(int)
        with self._surveyed(key, self._records(key)) as tile:
            return list(self._fuse_box(key, tile, first, end, gains))

    def gain_samples(self, key: int) -> tuple[Array, Array]:
        """Returns some points of a tile that lie on planes, as `fit_gains` takes them."""
        # Whole columns of cells are taken, so that each cell keeps all the ranges that it was seen from.
        wanted = INTENSITY.tile_records / self._spill.sizes[key]
        stripes = min(math.ceil(wanted * _STRIPES), _STRIPES)
        stride = max(int(stripes / _STRIPES / wanted), 1)
        records = np.concatenate([chunk[_stripe(chunk) < stripes][::stride] for chunk in self._records(key)])
        with self._surveyed(key, [records]) as tile:
            samples = p.gain_samples(tile, records)
        is_on_plane = samples[:, 2] < GAIN.cosines
        return samples[is_on_plane], records[is_on_plane, INTENSITY_COLUMN] / BRIGHTEST

    def _records(self, key: int) -> Iterable[Array]:
        """Gives a tile's records, and reads them only once if they fit in one chunk."""
        if self._spill.sizes[key] > TILING.chunk_records:
            return self._spill.records(key)
        if self._work.chunks[0] != key:
            self._work.chunks = (key, list(self._spill.records(key)))
        return self._work.chunks[1]

    @contextmanager
    def _surveyed(self, key: int, chunks: Iterable[Array]) -> Iterator[p.Tile]:
        """Sums records in cells, and yields the tile with each cell's plane."""
        work, cell, corner, count = self._work, self._spill.cell, self._spill.corner(key), 0
        origins, at = self._way.origins, (corner[0], corner[1], corner[2])
        try:
            for records in chunks:
                count = c.add_to_cells(work.index, work.places, work.sums, count, records, origins, at, cell)
            places, sums = work.places[:count], work.sums[:count]
            clutter = np.flatnonzero(self._cleaner.find_clutter(work.index, places, sums, corner) if count else [])
            sums[clutter] = 0
            planes = fit_planes(work.index, places, sums, cell)
            planes[clutter, p.GATE] = -1
            yield p.Tile(at, cell, work.index, planes, origins, self._way.stations)
        finally:
            work.index[tuple(work.places[:count].T)] = 0

    def _fuse_box(self, key: int, tile: p.Tile, first: Array, end: Array, gains: v.Gains) -> Iterator[DenseBlock]:
        """Yields the voxels from `first` up to `end`, each (3,), in halves if they do not fit in memory at once."""
        counts, corner = end - first, first * self._resolution
        box = p.Box(tuple(corner - tile.corner), tuple(counts.tolist()), self._resolution)
        count = self._fill_voxels(key, tile, box, gains) if counts.max() <= p.MOST_VOXELS_ALONG else -1
        if count < 0:
            half = counts // 2 * (np.arange(3) == counts.argmax())
            yield from self._fuse_box(key, tile, first, np.where(half, first + half, end), gains)
            yield from self._fuse_box(key, tile, first + half, end, gains)
        elif count:
            voxels, tags = self._work.voxels[:count], self._work.tags[:count]
            kept = v.supported_voxels(voxels, tags, tile, self._work.places, SURFACE.least_support)
            yield DenseBlock(*v.voxel_means(voxels, tags, kept, tuple(corner), self._resolution, SURFACE.plane_weight))

    def _fill_voxels(self, key: int, tile: p.Tile, box: p.Box, gains: v.Gains) -> int:
        """Returns the number of voxels, or -1 if there are too many."""
        work, count = self._work, 0
        room = min(self._spill.sizes[key], TILING.most_voxels)
        table = work.table[: max(2 << room.bit_length(), WAYS)]
        table[:] = 0
        for records in self._records(key):
            if (count := v.add_to_voxels(table, work.voxels, work.tags, count, records, tile, box, gains)) < 0:
                break
        return count


def _stripe(records: Array) -> Array:
    """Numbers the columns of a tile, each two coarse cells wide, so that those of one number are spread evenly."""
    side = 2 * TILE.coarse * TILE.steps
    return (records[:, 0] // side * 7 + records[:, 1] // side * 3) % _STRIPES

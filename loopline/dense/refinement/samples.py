"""Keeps samples of the scans on disk, sorted by place, so that all visits of a surface are read together."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from loopline.dense.refinement.correction import Correction
from loopline.dense.refinement.kernels import KNOT, ORIGIN, RAY, SHARE, move_samples
from loopline.dense.refinement.thresholds import SAMPLING
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import rotation_exp

# Cells are cut askew. A floor that lay along their border would be split in two halves, each thinner than itself.
GRID_FROM_MAP = rotation_exp(np.array([0.35, -0.25, 0.45]))
_RECORD = np.dtype([("values", np.float32, 10), ("indices", np.int32, 3)])
_TILE_HASH = np.array([73856093, 19349663, 83492791])


class Knots(NamedTuple):
    """Holds the K times at which the trajectory is corrected."""

    times: Array  # (K,) seconds, rising; at least two
    positions: Array  # (K, 3) metres: the LiDAR in the map frame, before refinement

    def locate(self, times: Array) -> tuple[Array, Array]:
        """Returns the knot before each of `times` (N,), and the share of the way from it to the next."""
        before = np.clip(np.searchsorted(self.times, times, "right") - 1, 0, len(self.times) - 2)
        return before, np.clip((times - self.times[before]) / (self.times[before + 1] - self.times[before]), 0, 1)


class Samples(NamedTuple):
    """Holds N points, with the columns that kernels.py names."""

    values: Array  # (N, 10) float32
    indices: Array  # (N, 3) int32

    def take(self, places: Array) -> "Samples":
        return Samples(self.values.take(places, axis=0), self.indices.take(places, axis=0))

    def moved(self, correction: Correction) -> "Samples":
        return self._replace(values=move_samples(self.values, self.indices, *correction.tables()))

    def points(self, knots: Knots) -> Array:
        """Returns the points (N, 3), in metres in the map frame."""
        from_knot = self.values[:, ORIGIN : ORIGIN + 3] + self.values[:, RAY : RAY + 3]
        return knots.positions.take(self.indices[:, KNOT], axis=0) + from_knot

    def times(self, knots: Knots) -> Array:
        """Returns the seconds (N,) at which the points were measured."""
        before = self.indices[:, KNOT]
        return knots.times[before] + self.values[:, SHARE] * np.diff(knots.times)[before]


class SampleFiles:
    """Shares samples out among the files of a new folder, by their tiles."""

    def __init__(self, folder: Path, knots: Knots, expected_points: float) -> None:
        folder.mkdir()
        self.knots = knots
        self._paths = [folder / str(number) for number in range(math.ceil(expected_points / SAMPLING.file_points) | 1)]
        self._waiting: list[Samples] = []
        self._waiting_points = 0

    def add(self, samples: Samples) -> None:
        self._waiting.append(samples)
        self._waiting_points += len(samples.values)
        if self._waiting_points >= SAMPLING.waiting_points:
            self._write()

    def __iter__(self) -> Iterator[Samples]:
        """Yields all samples in batches. A tile's are in one batch, unless its file has too many for one."""
        self._write()
        for path in filter(Path.exists, self._paths):
            count = path.stat().st_size // _RECORD.itemsize
            batch = math.ceil(count / math.ceil(count / SAMPLING.most_points))
            for first in range(0, count, batch):
                records = np.fromfile(path, _RECORD, batch, offset=first * _RECORD.itemsize)
                yield Samples(records["values"].copy(), records["indices"].copy())

    def _write(self) -> None:
        if not self._waiting:
            return
        samples = Samples(*map(np.concatenate, zip(*self._waiting, strict=True)))
        self._waiting, self._waiting_points = [], 0
        tiles = np.floor(samples.points(self.knots) @ GRID_FROM_MAP.T / SAMPLING.tile).astype(np.int64)
        files = np.bitwise_xor.reduce(tiles * _TILE_HASH, axis=1) % len(self._paths)
        order = np.argsort(files, kind="stable")
        records = np.empty(len(order), _RECORD)
        records["values"], records["indices"] = samples.take(order)
        numbers, starts = np.unique(files[order], return_index=True)
        for number, part in zip(numbers, np.split(records, starts)[1:], strict=True):
            with self._paths[number].open("ab") as file:
                file.write(part.tobytes())

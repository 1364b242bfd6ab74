"""Groups the points of many keyframes by the cell of the map, and so by the plane, that they lie in.

Coordinates stand in rows, and each cell's points side by side, since NumPy is several times faster on such arrays.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.pointcloud.cell_planes import CellPlanes


class PlanePoints(NamedTuple):
    """Holds M points, sorted by their P planes and then by the keyframes that saw them."""

    counts: Array  # (P,) points on each plane, at least one
    owners: Array  # (M,) places in the list of keyframes
    rays: Array  # (3, M) metres from the owner's LiDAR, along the map's axes

    @classmethod
    def by_cell(cls, clouds: Sequence[Array], poses: Array, cell: float) -> "PlanePoints":
        """Sorts `clouds`, each (3, K) in metres in the frame of its map_from_lidar in `poses` (N, 4, 4), into cells."""
        rays = [pose[:3, :3].astype(np.float32) @ cloud for cloud, pose in zip(clouds, poses, strict=True)]
        margin = max(float(np.abs(each).max(initial=0)) for each in rays) / cell + 1
        origins = poses[:, :3, 3] / cell
        origins -= np.floor(origins.min(axis=0) - margin)  # positive cell numbers, so that a cast rounds them down
        columns, rows, _ = (origins.max(axis=0) + margin + 1).astype(int)
        numbers = ((each / cell + origin[:, None]).astype(np.int64) for each, origin in zip(rays, origins, strict=True))
        keys, order = sort_stably(np.concatenate([(z * rows + y) * columns + x for x, y, z in numbers]))
        owners = np.repeat(np.arange(len(rays), dtype=np.int32), [each.shape[1] for each in rays])
        counts = np.diff(run_starts(keys), append=len(keys))
        return cls(counts, owners.take(order), np.concatenate(rays, axis=1).take(order, axis=1))

    @property
    def starts(self) -> Array:
        """Returns the place (P,) of each plane's first point."""
        return np.cumsum(self.counts) - self.counts

    def of_planes(self, planes: Array) -> "PlanePoints":
        """Returns the points of these planes (Q,), in that order."""
        counts = self.counts[planes]
        places = np.repeat(self.starts[planes] - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
        return PlanePoints(counts, self.owners.take(places), self.rays.take(places, axis=1))

    def in_batches(self, planes: Array, size: int) -> Iterator["PlanePoints"]:
        """Yields the points of these planes (Q,), of `size` planes at a time."""
        return (self.of_planes(planes[first : first + size]) for first in range(0, len(planes), size))

    def where(self, is_kept: Array) -> "PlanePoints":
        """Returns the points of the mask (M,), which must leave some on each plane."""
        counts = np.add.reduceat(is_kept, self.starts, dtype=int)
        return PlanePoints(counts, self.owners.compress(is_kept), self.rays.compress(is_kept, axis=1))

    def turned(self, rotations: Array) -> "PlanePoints":
        """Returns the points once each keyframe is turned by its one of `rotations` (N, 3, 3), about the map's axes."""
        each = rotations.astype(np.float32).transpose(1, 2, 0).take(self.owners, axis=2)
        return self._replace(rays=np.einsum("ijm,jm->im", each, self.rays))

    def fit(self, positions: Array) -> tuple[CellPlanes, Array]:
        """Returns the planes, and the points (3, M) from their centres, for LiDARs at `positions` (N, 3) in the map."""
        starts, points = self.starts, positions.T.take(self.owners, axis=1)
        points += self.rays
        centres = np.add.reduceat(points, starts, axis=1) / self.counts
        points -= np.repeat(centres, self.counts, axis=1)
        scatter = np.zeros((len(starts), 3, 3))
        for i in range(3):
            for j in range(i + 1):
                scatter[:, i, j] = np.add.reduceat(points[i] * points[j], starts) / self.counts
        return CellPlanes(self.counts, centres.T, *np.linalg.eigh(scatter)), points


def run_starts(values: Array) -> Array:
    """Returns the places at which a run of equal `values` (M,) begins."""
    return np.flatnonzero(np.append(len(values) > 0, values[1:] != values[:-1]))


def sort_stably(keys: Array) -> tuple[Array, Array]:
    """Returns the `keys` (M,), which are int64 and not negative, rising, and the places (M,) that they had."""
    order = np.argsort(keys.astype(np.uint16), kind="stable")  # for 16 bits NumPy has a radix sort, which is faster
    for shift in range(16, int(keys.max(initial=0)).bit_length(), 16):
        order = order.take(np.argsort((keys >> shift).astype(np.uint16).take(order), kind="stable"))
    return keys.take(order), order

"""Ground points against planes and edge points against lines, in a map whose newest keyframes still move."""

from collections import deque
from typing import NamedTuple

import numpy as np

from loopline_odometry.local_map.interface import Residuals, SearchWidth
from loopline_odometry.local_map.planes import point_to_plane, solid_variance
from loopline_odometry.local_map.thresholds import PLANES
from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_odometry.variants.features.thresholds import LINES, PATCHES
from loopline_shared.arrays import Array
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.kernels.voxels import MATCH_VARIANCE
from loopline_shared.pointcloud.features.groups import tree_of
from loopline_shared.pointcloud.voxel_map import VoxelMap, size_of
from loopline_shared.registration.feature_residuals import to_nearest_lines
from loopline_shared.registration.thresholds import FEATURE_MATCH

_CELL_PRIMES = np.array([73_856_093, 19_349_669, 83_492_791])  # hash a cell's three indices


class PointFactors(NamedTuple):
    """N points, each with a plane. A line is two planes, so an edge point comes twice."""

    sweep: Sweep
    matches: Array  # N x MATCH_ROW, in the world as it was when they were made
    row_shares: Array  # N x W: how much of each plane the window's keyframes made; the rest is settled

    def residuals(self, poses: Array, search: SearchWidth, motions: Array | None = None) -> Residuals:
        """Gives a row for each point. `motions` is as for `following`."""
        return point_to_plane(following(self.sweep.place(poses), self.row_shares, motions), self.matches, search)


def following(placed: PlacedSweep, shares: Array, motions: Array | None) -> PlacedSweep:
    """Takes the motion of their planes off N points, which is the same to a residual as moving the planes.

    `shares` is N x W. `motions` is W x 6: each keyframe's small rotation about the sweep's origin, and its translation.
    """
    if motions is None or not motions.any():
        return placed
    motion = shares @ motions
    return placed._replace(
        points=placed.points - np.cross(motion[:, :3], placed.points - placed.origin) - motion[:, 3:]
    )


def owners_of(settled: int, window: list[Array]) -> Array:
    """Gives N x W, with 1 where a row is a keyframe's, for `settled` rows followed by those of W keyframes."""
    counts = [settled, *map(len, window)]
    return np.repeat(np.eye(len(counts), dtype=np.float32)[:, 1:], counts, axis=0)


class GroundMap:
    """Voxel planes of the settled ground, and others of the window's, which are made again whenever it moves."""

    def __init__(self, settled: VoxelMap) -> None:
        self._settled, self._recent = settled, VoxelMap(settled.levels, PATCHES.window_voxels)
        self._cells: list[Array] = []  # for each keyframe of the window, the sorted cells of its sampled points

    def set_window(self, grounds: list[tuple[Array, Array]]) -> None:
        """Takes each keyframe's N x 3 world points, with the indices of an even sample of them."""
        if grounds:
            self._recent.clear()
            self._recent.levels = self._settled.levels
        for points, sample in grounds:
            self._recent.insert(points, sample)
        self._cells = [np.sort(self._cells_of(points[sample])) for points, sample in grounds]

    def match(self, sweep: Sweep, poses: Array, search: SearchWidth, *, doubts_thick_planes: bool) -> PointFactors:
        points = sweep.place(poses).points
        matches = self._settled.match(points, search.translation)
        shares = np.zeros((len(points), len(self._cells)), np.float32)
        if self._cells:
            recent = self._recent.match(points, search.translation)
            better = np.flatnonzero(PATCHES.settled_preference * recent[:, MATCH_VARIANCE] < matches[:, MATCH_VARIANCE])
            matches[better], shares[better] = recent[better], self._shares(points[better])
        variances = matches[:, MATCH_VARIANCE]
        if doubts_thick_planes:
            variances[variances > solid_variance(np.linalg.norm(sweep.points, axis=1))] *= PLANES.diffuse_penalty
        found = np.flatnonzero(np.isfinite(variances))
        return PointFactors(sweep.subset(found), matches[found], shares[found])

    def _shares(self, points: Array) -> Array:
        """Shares N x 3 points' planes among the keyframes by their points nearby, and evenly if there are none."""
        cells = self._cells_of(points)
        counts = np.column_stack([each.searchsorted(cells, "right") - each.searchsorted(cells) for each in self._cells])
        counts[~counts.any(axis=1)] = 1
        return counts / counts.sum(axis=1, keepdims=True)

    def _cells_of(self, points: Array) -> Array:
        return np.floor(points / size_of(self._recent.levels[-1])).astype(np.int64) @ _CELL_PRIMES


class EdgeMap:
    """The edge points of the last settled keyframes and of the window's, in the world."""

    def __init__(self) -> None:
        self._settled: deque[Array] = deque([np.zeros((0, 3))], maxlen=LINES.sweeps)
        self.set_window([])

    def settle(self, points: Array) -> None:
        """Keeps N x 3 points, which are matched from the next `set_window` on."""
        self._settled.append(points)

    def set_window(self, edges: list[Array]) -> None:
        points = np.concatenate([*self._settled, *edges])
        spread = downsample((points - points[-1:]).astype(np.float32), LINES.cell, 0.0, LINES.radius)
        self._tree = tree_of(points[spread])
        self._owners = owners_of(sum(map(len, self._settled)), edges)[spread]

    def match(self, sweep: Sweep, poses: Array, search: SearchWidth) -> PointFactors:
        points = sweep.place(poses).points
        lines = to_nearest_lines(points, np.arange(len(points)), self._tree, LINES.reach + search.translation)
        matches = np.column_stack([lines.normals, np.einsum("ij,ij->i", lines.normals, lines.anchors), lines.variances])
        shares = np.zeros((len(matches), self._owners.shape[1]), np.float32)
        if shares.size:
            sources, rows = np.unique(lines.sources, return_inverse=True)
            shares = self._owners[self._tree.query(points[sources], FEATURE_MATCH.neighbours)[1]].mean(axis=1)[rows]
        return PointFactors(sweep.subset(lines.sources), matches, shares)

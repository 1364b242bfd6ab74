"""A local map of feature groups, and the multi-class ICP against it (Xu et al.)."""

import numpy as np
from scipy.spatial.distance import cdist

from loopline_odometry.local_map.interface import LinearSystem, SearchWidth, linear_system_of, turned
from loopline_odometry.local_map.planes import point_to_plane
from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_odometry.variants.features.selection import FeatureSelector
from loopline_odometry.variants.features.swing import Swing
from loopline_odometry.variants.features.thresholds import GROUP_MAP
from loopline_shared.arrays import Array
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.messages import Scan
from loopline_shared.pointcloud.features.groups import POINT, Groups, on_their_shapes, summarise
from loopline_shared.pointcloud.features.kernels.correspondences import FEATURE_ROW, GROUP, KIND, ODOMETER
from loopline_shared.pointcloud.features.matching import AXIS, POSITION, FeatureTarget, as_rows

_KINDS = len(GROUP_MAP.fitness_weights)
_GROUPS_IN_A_SWEEP = 1 << 16


class GroupMap:
    """A LocalMap that keeps features in the world, each with the number of its group."""

    def __init__(self, use_groups: bool, split_ground: bool = True) -> None:
        self._selector, self._use_groups = FeatureSelector(use_groups, split_ground), use_groups
        self.clear()

    def clear(self) -> None:
        self._stored = np.zeros((0, FEATURE_ROW))
        self._odometer, self._sweeps = -np.inf, 0
        self._swing = Swing()

    def prepare(self, scan: Scan, kept: Array) -> Sweep:
        return Sweep.of(scan, kept)

    def set_sweep(self, sweep: Sweep) -> None:
        self._whole, self._selections = sweep, 0

    def linearise(self, poses: Array, search: SearchWidth) -> LinearSystem:
        turns = self._swing.turns(self._whole, poses)
        poses = turned(poses, turns)
        if search.rematch:
            self._select(poses)
        placed = self._sweep.place(poses)
        if search.rematch:
            reach = GROUP_MAP.reach + GROUP_MAP.search_widths * search.translation
            self._matches = self._target.match(self._features, placed.points, poses[-1, :, :3], reach)
        planes, sources, weights = self._matches
        matched = placed.subset(sources)
        rows, normals = point_to_plane(matched, planes, search)
        if turns is not None:
            self._swing.bend_rows(self._whole, rows, matched.times)
        residuals = rows * weights, normals * self._fitness_weights[sources, None]
        system = linear_system_of(sum(GROUP_MAP.fitness_weights), [residuals])
        return system._replace(score_variability=GROUP_MAP.score_variability, turns=turns)

    def find_moving_surfaces(self, placed: PlacedSweep, up: Array | None) -> float:
        return 0.0  # the paper has no such test

    def insert(self, placed: PlacedSweep, odometer: float) -> None:
        self._sweeps += 1
        self._swing.watch(self._whole, placed.poses)
        if odometer - self._odometer < GROUP_MAP.stride and self._sweeps > GROUP_MAP.first_sweeps:
            return
        self._selections = min(self._selections, 1)  # the map is worth one more
        self._select(placed.poses)
        new = self._features.copy()
        old = self._stored.compress(self._stored[:, ODOMETER] > odometer - GROUP_MAP.memory, axis=0)
        new[:, POSITION] = self._denoised.place(placed.poses).points
        new[:, AXIS] = new[:, AXIS] @ placed.poses[-1, :, :3].T
        new[:, GROUP], new[:, ODOMETER] = new[:, GROUP] + self._sweeps * _GROUPS_IN_A_SWEEP, odometer
        if self._use_groups:
            new[:, GROUP] = _merged(new, old)
        # The older of two features in a cell stays, so that the map does not creep along.
        both = np.concatenate([old, new])
        near = (both[:, POSITION] - placed.origin).astype(np.float32)
        kinds = (np.flatnonzero(both[:, KIND] == kind) for kind in range(_KINDS))
        kept = [some[downsample(near.take(some, axis=0), GROUP_MAP.cell, 0.0, GROUP_MAP.radius)] for some in kinds]
        self._stored = both.take(np.concatenate(kept), axis=0)
        self._target = FeatureTarget(self._stored)
        self._odometer = odometer

    def _select(self, poses: Array) -> None:
        """Selects from the deskewed sweep. Where a turning sensor passes a wall twice, the raw one has two walls."""
        rotation = poses[-1, :, :3].T @ poses[[0, len(poses) // 2], :, :3]
        is_current = self._selections and np.abs(rotation - self._sweep_rotation).max() < GROUP_MAP.stale_rotation
        if is_current or self._selections >= GROUP_MAP.most_selections:
            return
        self._sweep_rotation: Array = rotation
        self._selections += 1
        placed = self._whole.place(poses)
        cloud = ((placed.points - placed.origin) @ poses[-1, :, :3]).astype(np.float32)
        found = self._selector.select(cloud)
        self._sweep = chosen = self._whole.subset(found.chosen)
        # Only the map takes these. In a registration they would hold the sweep to the rate that deskewed it here.
        self._denoised = chosen._replace(points=chosen.points + on_their_shapes(cloud, found) - cloud[found.chosen])
        self._features = as_rows(found, self._sweep.points)
        counts = np.bincount(found.kinds, minlength=_KINDS)
        weight_of_kind = np.sqrt(np.array(GROUP_MAP.fitness_weights) / (counts + GROUP_MAP.few_features))
        self._fitness_weights = weight_of_kind.astype(np.float32)[found.kinds]


def _groups_of(features: Array) -> tuple[Groups, Array]:
    return summarise(features[:, POSITION], features[:, KIND].astype(int), features[:, AXIS], features[:, GROUP])


def _merged(new: Array, old: Array) -> Array:
    """Gives the new features' group numbers. A group takes the number of a near and similar one of the map."""
    old, numbers, shaped = old.compress(old[:, KIND] != POINT, axis=0), new[:, GROUP].copy(), new[:, KIND] != POINT
    if not (shaped.any() and len(old)):
        return numbers
    (ours, rows), (theirs, _) = _groups_of(new[shaped]), _groups_of(old)
    apart = cdist(ours.centres, theirs.centres)
    apart /= ours.radii[:, None] + theirs.radii + GROUP_MAP.cell
    is_like = (ours.kinds[:, None] == theirs.kinds) & (np.abs(ours.axes @ theirs.axes.T) > GROUP_MAP.merge_likeness)
    apart = np.where(is_like & (apart < np.array(GROUP_MAP.merge_reach)[ours.kinds, None]), apart, np.inf)
    nearest = np.unique(old[:, GROUP])[apart.argmin(axis=1)]
    numbers[shaped] = np.where(np.isfinite(apart.min(axis=1))[rows], nearest[rows], numbers[shaped])
    return numbers

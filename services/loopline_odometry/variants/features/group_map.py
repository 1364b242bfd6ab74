"""A local map of feature groups, and the multi-class ICP against it (Xu et al.)."""

import numpy as np

from loopline_odometry.local_map.interface import LinearSystem, SearchWidth, linear_system_of
from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_odometry.variants.features.kernels import ties
from loopline_odometry.variants.features.kernels.ties import GROUP, KIND, ODOMETER, consistency, tie_features
from loopline_odometry.variants.features.selection import Selector
from loopline_shared.arrays import Array
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.kernels.residuals import plane_rows
from loopline_shared.messages import Scan
from loopline_shared.pointcloud.features.groups import LINE, POINT, Features, Groups, on_their_shapes, summarise
from loopline_shared.pointcloud.features.kernels.pca import MAJOR, SPREAD
from loopline_shared.pointcloud.features.neighbours import Neighbours

_STRIDE, _RADIUS, _CELL, _REACH = 1.5, 60.0, 0.5, 1.2  # metres
_MEMORY = 100.0  # metres of travel
_STALE_TURN, _MOST_SELECTIONS = 0.03, 3  # radians by which the sweep's turn differs from the one that deskewed it
_MERGE_REACH, _MERGE_LIKENESS = np.array([np.inf, 0.9, 0.8, 0.0]), 0.95  # of two groups' radii, by kind
_NOISE = np.array([0.015, 0.015, 0.06, 0.12])  # metres, by kind
# What each kind counts for when a fit is judged. The number of features leaps from scan to scan; the verdict must not.
_VOTES, _FEW = np.array([150, 250, 50, 50]), 15
_CHANCE = 0.25  # else a pose nearer to where the map was last learnt often scores better than the true one
_KINDS_APART = np.array([0, 4 * _RADIUS, 0])  # so that one search keeps them apart
_GROUPS_IN_A_SWEEP = 1 << 16
_PLACE, _AXIS = (slice(at, at + 3) for at in (ties.PLACE, ties.AXIS))


class GroupMap:
    def __init__(self, use_groups: bool) -> None:
        self._selector, self._use_groups = Selector(use_groups), use_groups
        self.clear()

    def clear(self) -> None:
        self._stored = np.zeros((0, ties.FEATURE_ROW))
        self._odometer, self._sweeps = -np.inf, 0

    def prepare(self, scan: Scan, kept: Array) -> Sweep:
        return Sweep.of(scan, kept)

    def begin(self, sweep: Sweep) -> None:
        self._whole, self._selections = sweep, 0

    def linearise(self, poses: Array, beam_intrinsics: Array, search: SearchWidth) -> LinearSystem:
        if search.rematch:
            self._select(poses, beam_intrinsics)
        placed = self._sweep.place(poses, beam_intrinsics)
        if search.rematch:
            self._match(placed, _REACH + 2 * search.shift)
        points, times, _, origin, *_ = placed.subset(self._sources)
        rows, facing = plane_rows(
            points, times, placed.beam_jacobians[:0], origin, beam_intrinsics, self._matches, *search[:2]
        )
        system = linear_system_of(int(_VOTES.sum()), [(rows * self._weights, facing * self._votes)])
        return system._replace(chance=_CHANCE)

    def review_motion(self, placed: PlacedSweep, up: Array | None) -> float:
        return 0.0  # the paper has no such test

    def learn(self, placed: PlacedSweep, odometer: float) -> None:
        self._sweeps += 1
        if odometer - self._odometer < _STRIDE and self._sweeps > 2:
            return
        self._selections = min(self._selections, 1)  # the map is worth one more
        self._select(placed.poses, placed.beam_intrinsics)
        new, old = self._features.copy(), self._stored[self._stored[:, ODOMETER] > odometer - _MEMORY]
        new[:, _PLACE] = self._sweep.place(placed.poses, placed.beam_intrinsics).points
        new[:, _AXIS] = new[:, _AXIS] @ placed.poses[-1, :, :3].T
        new[:, GROUP], new[:, ODOMETER] = self._found.groups + self._sweeps * _GROUPS_IN_A_SWEEP, odometer
        if self._use_groups:
            new[:, GROUP] = _merged(new, old)
        # The older of two features in a cell stays, so that the map does not creep along.
        both = np.concatenate([old, new])
        near = (both[:, _PLACE] - placed.origin).astype(np.float32)
        kinds = (np.flatnonzero(both[:, KIND] == kind) for kind in range(len(_NOISE)))
        self._stored = both[np.concatenate([some[downsample(near[some], _CELL, 0.0, _RADIUS)] for some in kinds])]
        self._neighbours = Neighbours(_by_kind(self._stored[:, _PLACE], self._stored), _REACH)
        self._odometer = odometer

    def _select(self, poses: Array, beam_intrinsics: Array) -> None:
        """From the deskewed sweep: where a turning sensor passes a wall twice, the raw one has two walls."""
        turn = poses[-1, :, :3].T @ poses[0, :, :3]
        if self._selections >= _MOST_SELECTIONS or (self._selections and np.abs(turn - self._turn).max() < _STALE_TURN):
            return
        self._turn: Array = turn
        self._selections += 1
        placed = self._whole.place(poses, beam_intrinsics)
        cloud = ((placed.points - placed.origin) @ poses[-1, :, :3]).astype(np.float32)
        self._found = found = self._selector.select(cloud)
        chosen = self._whole.subset(found.chosen)
        self._sweep = chosen._replace(points=chosen.points + on_their_shapes(cloud, found) - cloud[found.chosen])
        self._features = _as_rows(found)
        counts = np.bincount(found.kinds, minlength=len(_VOTES))
        self._own_votes = np.sqrt(_VOTES / (counts + _FEW)).astype(np.float32)[found.kinds]

    def _match(self, placed: PlacedSweep, reach: float) -> None:
        nearest = self._neighbours.nearest(_by_kind(placed.points, self._features), 1, reach).ravel()
        rotation = np.ascontiguousarray(placed.poses[-1, :, :3])
        self._matches, self._sources, likeness = tie_features(
            self._features, placed.points, rotation, self._stored, nearest
        )
        matched, shares = np.flatnonzero(nearest < len(self._stored)), np.zeros(len(nearest), np.float32)
        shares[matched] = consistency(self._found.groups[matched], self._stored[nearest[matched], GROUP].astype(int))
        self._weights = (likeness * np.sqrt(shares[self._sources]))[:, None]
        self._votes = self._own_votes[self._sources, None]


def _as_rows(found: Features) -> Array:
    rows, spreads = np.zeros((len(found.kinds), ties.FEATURE_ROW)), found.shapes[:, SPREAD]
    rows[:, _AXIS], rows[:, KIND] = found.axes, found.kinds
    rows[:, ties.MAJOR : ties.MAJOR + 3], rows[:, ties.SPREAD : ties.SPREAD + 3] = found.shapes[:, MAJOR], spreads
    rows[:, ties.VARIANCE] = np.where(found.kinds == LINE, spreads[:, 1], spreads[:, 0]) + _NOISE[found.kinds] ** 2
    return rows


def _by_kind(points: Array, features: Array) -> Array:
    return points + features[:, KIND, None] * _KINDS_APART


def _groups_of(features: Array) -> tuple[Groups, Array]:
    return summarise(features[:, _PLACE], features[:, KIND].astype(int), features[:, _AXIS], features[:, GROUP])


def _merged(new: Array, old: Array) -> Array:
    """The new features' groups, where each takes the number of a near and like group of the map."""
    old, numbers, shaped = old[old[:, KIND] != POINT], new[:, GROUP].copy(), new[:, KIND] != POINT
    if not (shaped.any() and len(old)):
        return numbers
    (ours, rows), (theirs, _) = _groups_of(new[shaped]), _groups_of(old)
    apart = np.linalg.norm(ours.centres[:, None] - theirs.centres, axis=2)
    apart /= ours.radii[:, None] + theirs.radii + _CELL
    is_like = (ours.kinds[:, None] == theirs.kinds) & (np.abs(ours.axes @ theirs.axes.T) > _MERGE_LIKENESS)
    apart = np.where(is_like & (apart < _MERGE_REACH[ours.kinds, None]), apart, np.inf)
    nearest = np.unique(old[:, GROUP])[apart.argmin(axis=1)]
    numbers[shaped] = np.where(np.isfinite(apart.min(axis=1))[rows], nearest[rows], numbers[shaped])
    return numbers

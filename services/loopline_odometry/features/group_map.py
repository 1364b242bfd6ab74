"""A local map of feature groups, and the multi-class ICP against it (Xu et al.)."""

from typing import NamedTuple

import numpy as np

from loopline_odometry.features.selection import Selector
from loopline_odometry.sweep import Placed, Sweep
from loopline_odometry.terms import Evidence, Search, evidence_from
from loopline_shared.arrays import Array
from loopline_shared.kernels.thinning import thin
from loopline_shared.messages import Scan
from loopline_shared.shapes.groups import LINE, POINT, Features, on_their_shapes, summarise, tree_of
from loopline_shared.shapes.kernels.pca import MAJOR, NORMAL, SPREAD
from loopline_shared.shapes.rows import Ties, crossed, joined, to_lines

_STRIDE, _RADIUS, _CELL, _REACH = 1.5, 60.0, 0.5, 1.2  # metres
_MEMORY = 100.0  # metres of travel
_MERGE_REACH = np.array([np.inf, 0.9, 0.8, 0.0])  # of two groups' radii, by kind
_MERGE_LIKENESS, _LEAST_LIKENESS = 0.95, 0.85
_NOISE = np.array([0.015, 0.015, 0.06, 0.12])  # metres, by kind
_KINDS_APART = 1e3  # along a fourth axis, so that one tree keeps the kinds apart


class _Stored(NamedTuple):
    points: Array
    kinds: Array
    axes: Array
    variances: Array
    groups: Array
    odometer: Array

    def take(self, some: Array) -> "_Stored":
        return _Stored(*(column.take(some, axis=0) for column in self))


class GroupMap:
    def __init__(self, use_groups: bool) -> None:
        self._selector, self._use_groups = Selector(use_groups), use_groups
        self.clear()

    def clear(self) -> None:
        self._stored: _Stored | None = None
        self._odometer, self._sweeps = -np.inf, 0

    def prepare(self, scan: Scan, kept: Array) -> Sweep:
        sweep = Sweep.of(scan, kept)
        return sweep._replace(features=self._selector.select(sweep.points))

    def begin(self, sweep: Sweep) -> None:
        self._found: Features = sweep.features
        self._sweep = sweep.subset(self._found.chosen)._replace(points=on_their_shapes(sweep.points, self._found))
        spreads, kinds = self._found.shapes[:, SPREAD], self._found.kinds
        self._variances = np.where(kinds == LINE, spreads[:, 1], spreads[:, 0]) + _NOISE[kinds] ** 2

    def linearise(self, poses: Array, aim: Array, search: Search) -> Evidence:
        placed = self._sweep.place(poses, aim)
        if search.rematch:
            self._ties, self._weights = self._match(placed.points, poses[-1, :, :3], _REACH + 2 * search.shift)
        rows, facing = self._ties.rows(placed.points, placed.times, placed.origin, search.shift, search.turn)
        return evidence_from(len(placed.points), [(rows * self._weights[self._ties.sources, None], facing)])

    def learn(self, placed: Placed, odometer: float) -> None:
        self._sweeps += 1
        if odometer - self._odometer < _STRIDE and self._sweeps > 2:
            return
        found, points = self._found, self._sweep.place(placed.poses, placed.aim).points
        axes, when = found.axes @ placed.poses[-1, :, :3].T, np.full(len(points), odometer)
        new = _Stored(points, found.kinds, axes, self._variances, found.groups + (self._sweeps << 20), when)
        if (old := self._stored) is not None:
            new = new._replace(groups=_merged(new, old)) if self._use_groups else new
            new = _Stored(
                *map(np.concatenate, zip(old.take(np.flatnonzero(old.odometer > odometer - _MEMORY)), new, strict=True))
            )
        # The older of two features in a cell stays, so that the map does not creep along.
        near, parts = (
            (new.points - placed.origin).astype(np.float32),
            [np.flatnonzero(new.kinds == kind) for kind in range(4)],
        )
        self._stored = new.take(np.concatenate([some[thin(near[some], _CELL, 0.0, _RADIUS)] for some in parts]))
        self._tree, self._odometer = tree_of(_by_kind(self._stored.points, self._stored.kinds)), odometer

    def _match(self, points: Array, rotation: Array, reach: float) -> tuple[Ties, Array]:
        assert self._stored is not None
        found, weights = self._found, np.zeros(len(points), np.float32)
        distances, nearest = self._tree.query(_by_kind(points, found.kinds), distance_upper_bound=reach)
        sources = np.flatnonzero(distances < np.inf)
        theirs, axes = self._stored.take(nearest[sources]), found.axes[sources] @ rotation.T
        likeness = np.where(theirs.kinds == POINT, 1, np.abs(np.einsum("ij,ij->i", axes, theirs.axes)))
        weights[sources] = likeness * np.sqrt(_consistency(found.groups[sources], theirs.groups))
        variances = self._variances[sources] + theirs.variances + (0.02 * distances[sources]) ** 2
        flat, line = (
            np.flatnonzero(some & (likeness > _LEAST_LIKENESS)) for some in (theirs.kinds < LINE, theirs.kinds == LINE)
        )
        parts = []
        for each in (axes, theirs.axes):  # both ways: each side's plane or line against the other's point
            parts.append(Ties(sources[flat], each[flat], theirs.points[flat], 2 * variances[flat]))
            parts.append(to_lines(sources[line], each[line], theirs.points[line], 2 * variances[line]))
        if len(spot := np.flatnonzero(theirs.kinds == POINT)):
            shapes = found.shapes[sources[spot]]
            own_axes = shapes[:, NORMAL], crossed(shapes[:, NORMAL], shapes[:, MAJOR]), shapes[:, MAJOR]
            for axis, spread in zip(own_axes, shapes[:, SPREAD].T, strict=True):
                parts.append(Ties(sources[spot], axis @ rotation.T, theirs.points[spot], variances[spot] + 2 * spread))
        return joined(*parts), weights


def _by_kind(points: Array, kinds: Array) -> Array:
    return np.column_stack([points, kinds * _KINDS_APART])


def _consistency(ours: Array, theirs: Array) -> Array:
    """For each match: of its group's matches, the largest share that goes to one group of the map."""
    pairs, counts = np.unique(theirs * (1 << 20) + ours, return_counts=True)
    largest = np.zeros(ours.max(initial=0) + 1)
    np.maximum.at(largest, pairs % (1 << 20), counts)
    return largest[ours] / np.bincount(ours)[ours]


def _merged(new: _Stored, old: _Stored) -> Array:
    """The new features' groups, where each takes the number of a near and like group of the map."""
    old = old.take(np.flatnonzero(old.kinds != POINT))
    if not (len(new.points) and len(old.points)):
        return new.groups
    (ours, rows), (theirs, _) = (summarise(each.points, each.kinds, each.axes, each.groups) for each in (new, old))
    apart = np.linalg.norm(ours.centres[:, None] - theirs.centres, axis=2) / (
        ours.radii[:, None] + theirs.radii + _CELL
    )
    is_like = (ours.kinds[:, None] == theirs.kinds) & (np.abs(ours.axes @ theirs.axes.T) > _MERGE_LIKENESS)
    apart = np.where(is_like & (apart < _MERGE_REACH[ours.kinds, None]), apart, np.inf)
    return np.where(np.isfinite(apart.min(axis=1))[rows], np.unique(old.groups)[apart.argmin(axis=1)][rows], new.groups)

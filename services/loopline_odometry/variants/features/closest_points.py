"""Plane patches against the planes of earlier sweeps, each as its point closest to the sensor (Chen et al.)."""

from collections import deque
from typing import NamedTuple

import numpy as np

from loopline_odometry.local_map.interface import Residuals, SearchWidth
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_odometry.variants.features.point_factors import following, owners_of
from loopline_odometry.variants.features.thresholds import PATCHES
from loopline_shared.arrays import Array
from loopline_shared.kernels.residuals import ANGULAR_VELOCITY, RESIDUAL, ROW
from loopline_shared.pointcloud.features.groups import sums_by

_MOMENT_ROW = 13  # a count, the points' sum, and the sum of their outer products


class PatchShapes(NamedTuple):
    """The shapes of N patches of points, in the world."""

    counts: Array  # N
    centres: Array  # N x 3, metres
    spreads: Array  # N x 3 rising eigenvalues, in square metres
    axes: Array  # N x 3 x 3, their vectors as columns, so the normal first

    @classmethod
    def of(cls, moments: Array) -> "PatchShapes":
        counts = np.maximum(moments[:, 0], 1)
        centres = moments[:, 1:4] / counts[:, None]
        scatter = moments[:, 4:].reshape(-1, 3, 3) / counts[:, None, None] - centres[:, :, None] * centres[:, None]
        spreads, axes = np.linalg.eigh(scatter)
        return cls(counts, centres, np.maximum(spreads, 1e-8), axes)

    def take(self, some: Array) -> "PatchShapes":
        return PatchShapes(*(column[some] for column in self))

    @property
    def are_planar(self) -> Array:
        return (self.spreads[:, 0] < PATCHES.thickest**2) & (self.spreads[:, 1] > PATCHES.narrowest**2)


def moments_of(points: Array, patches: Array) -> Array:
    """Sums N x 3 points into a row of moments for each of their N patch numbers."""
    outer_products = (points[:, :, None] * points[:, None]).reshape(-1, 9)
    return sums_by(patches, np.column_stack([np.ones(len(points)), points, outer_products]))


def closest_point_errors(ours: PatchShapes, theirs: PatchShapes, origin: Array) -> tuple[Array, Array]:
    """Gives the N x 3 differences of the planes' points closest to the sensor at `origin`, in world axes.

    With them come their N x 3 x 6 derivatives by a rotation and a translation of the sensor.
    """
    closest, other = (
        each.axes[:, :, 0] * np.einsum("ij,ij->i", each.axes[:, :, 0], each.centres - origin)[:, None]
        for each in (ours, theirs)
    )
    by_rotation = np.cross(closest[:, None], np.eye(3))
    by_translation = theirs.axes[:, :, :1] * theirs.axes[:, None, :, 0]
    return closest - other, np.concatenate([by_rotation, by_translation], axis=2)


def _whitening(planes: PatchShapes, origin: Array, variances: Array) -> Array:
    """Gives N x 3 x 3 matrices that whiten those differences.

    A patch is certain of its offset at its own centre, and of its two tilts by how far it extends.
    """
    normals, tangents, levers = planes.axes[:, :, :1], planes.axes[:, :, 1:], (planes.centres - origin)[:, None]
    by_tilts = tangents * (levers @ normals) + normals * (levers @ tangents)
    sigmas = np.sqrt(variances[:, None] / np.column_stack([np.ones(len(variances)), planes.spreads[:, 1:]]))
    return np.linalg.inv(np.concatenate([normals, by_tilts], axis=2) * sigmas[:, None])


def _search_variances(patches: PatchShapes, origin: Array, search: SearchWidth) -> Array:
    return search.translation**2 + search.rotation**2 * ((patches.centres - origin) ** 2).sum(axis=1)


class PatchFactors(NamedTuple):
    """P patches of a sweep, each with a plane of the map."""

    members: Sweep  # their N points
    patches: Array  # N: the patch that each is in
    planes: PatchShapes  # P, in the world as it was when they were matched
    shares: Array  # P x W: how much of each plane the window's keyframes made; the rest is settled

    @property
    def row_shares(self) -> Array:
        return np.repeat(self.shares, 3, axis=0)

    def residuals(self, poses: Array, search: SearchWidth, motions: Array | None = None) -> Residuals:
        """Fits the patches to their deskewed points, and gives three rows for each. `motions` is as for `following`."""
        placed = following(self.members.place(poses), self.shares[self.patches], motions)
        ours, theirs, origin = PatchShapes.of(moments_of(placed.points, self.patches)), self.planes, placed.origin
        search_variance = _search_variances(ours, origin, search)
        times = np.bincount(self.patches, placed.times) / ours.counts
        errors, jacobians = closest_point_errors(ours, theirs, origin)
        noise = ours.spreads[:, 0] + theirs.spreads[:, 0] + PATCHES.noise**2
        whitening = _whitening(ours, origin, noise + search_variance)
        errors, jacobians = (whitening @ errors[:, :, None])[:, :, 0], whitening @ jacobians
        fit = 1 / (1 + (errors**2).sum(axis=1) / PATCHES.kernel_width * PATCHES.kernel_sharpness)
        rows = np.zeros((len(errors), 3, ROW), np.float32)
        rows[:, :, :ANGULAR_VELOCITY] = jacobians
        rows[:, :, ANGULAR_VELOCITY:RESIDUAL] = jacobians * times[:, None, None]
        rows[:, :, RESIDUAL] = errors
        rows *= (
            fit * np.sqrt(ours.counts * (noise + search_variance) / (noise + PATCHES.search_share * search_variance))
        )[:, None, None]
        normals = theirs.axes[:, :, 0] * PATCHES.fitness_weight
        return rows.reshape(-1, ROW), np.hstack([normals, normals * fit[:, None]]).astype(np.float32)


class PatchMap:
    """The plane patches of the last settled keyframes and of the window's, in the world."""

    def __init__(self) -> None:
        self._settled: deque[Array] = deque([np.zeros((0, _MOMENT_ROW))], maxlen=PATCHES.sweeps)
        self.set_window([])

    def settle(self, points: Array, patches: Array) -> None:
        """Keeps N x 3 points with their N patch numbers, which are matched from the next `set_window` on."""
        moments = moments_of(points, patches)
        self._settled.append(moments[PatchShapes.of(moments).are_planar])

    def set_window(self, members: list[tuple[Array, Array]]) -> None:
        """Takes the same of each keyframe in the window."""
        window = [moments_of(*each) for each in members]
        moments = np.concatenate([*self._settled, *window])
        shapes = PatchShapes.of(moments)
        planar = shapes.are_planar
        self._moments, self._planes = moments[planar], shapes.take(planar)
        self._owned_points = (owners_of(sum(map(len, self._settled)), window) * moments[:, :1])[planar]

    def match(self, members: Sweep, patches: Array, poses: Array, search: SearchWidth) -> PatchFactors:
        placed = members.place(poses)
        ours, origin = PatchShapes.of(moments_of(placed.points, patches)), placed.origin
        same = self._same_plane(ours, PATCHES.search_widths * np.sqrt(_search_variances(ours, origin, search)))
        theirs = PatchShapes.of(same @ self._moments)
        is_clear = np.abs(np.einsum("ij,ij->i", ours.axes[:, :, 0], ours.centres - origin)) > PATCHES.nearest
        good = ours.are_planar & (theirs.spreads[:, 1] > PATCHES.narrowest**2) & is_clear
        kept, shares = np.flatnonzero(good[patches]), same[good] @ self._owned_points / theirs.counts[good, None]
        return PatchFactors(members.subset(kept), (good.cumsum() - 1)[patches[kept]], theirs.take(good), shares)

    def _same_plane(self, ours: PatchShapes, margins: Array) -> Array:
        """Gives a matrix with 1 where a kept patch is parallel to one of ours, lies in its plane, and overlaps it."""
        theirs, normals = self._planes, ours.axes[:, :, 0]
        apart = theirs.centres - ours.centres[:, None]
        reach = (
            PATCHES.overlap_sigmas * np.sqrt(np.maximum(ours.spreads[:, 2:], theirs.spreads[:, 2])) + margins[:, None]
        )
        is_parallel = np.abs(normals @ theirs.axes[:, :, 0].T) > PATCHES.parallel
        is_coplanar = np.abs(np.einsum("ijk,ik->ij", apart, normals)) < PATCHES.coplanar + margins[:, None]
        return (is_parallel & is_coplanar & (np.einsum("ijk,ijk->ij", apart, apart) < reach**2)).astype(float)

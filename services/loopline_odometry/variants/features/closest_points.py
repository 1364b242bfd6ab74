"""Plane patches against the planes of earlier sweeps, each as its point closest to the sensor (Chen et al.)."""

from collections import deque
from typing import NamedTuple

import numpy as np

from loopline_odometry.local_map.interface import SearchWidth
from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_odometry.variants.features.edges import STRIDE
from loopline_shared.arrays import Array
from loopline_shared.kernels.residuals import RESIDUAL, ROW
from loopline_shared.pointcloud.features.groups import sums_by

_SWEEPS = 25
_NEAREST = 0.7  # metres; the form is singular for a plane through the sensor
_THICKEST, _NOISE, _NARROWEST = 0.06, 0.02, 0.15  # metres
_PARALLEL, _COPLANAR = 0.985, 0.12
_KERNEL_WIDTH = 12.0  # in variances
_VOTES = 3.0  # a patch speaks for this many points squared, when the fit of a sweep is judged


class Planes(NamedTuple):
    counts: Array
    centres: Array
    spreads: Array  # rising eigenvalues
    axes: Array  # their vectors as columns, so the normal first

    @classmethod
    def of(cls, moments: Array) -> "Planes":
        counts = np.maximum(moments[:, 0], 1)
        centres = moments[:, 1:4] / counts[:, None]
        scatter = moments[:, 4:].reshape(-1, 3, 3) / counts[:, None, None] - centres[:, :, None] * centres[:, None]
        spreads, axes = np.linalg.eigh(scatter)
        return cls(counts, centres, np.maximum(spreads, 1e-8), axes)

    def take(self, some: Array) -> "Planes":
        return Planes(*(column[some] for column in self))

    @property
    def are_sound(self) -> Array:
        return (self.spreads[:, 0] < _THICKEST**2) & (self.spreads[:, 1] > _NARROWEST**2)


def moments_of(points: Array, patches: Array) -> Array:
    return sums_by(
        patches, np.column_stack([np.ones(len(points)), points, (points[:, :, None] * points[:, None]).reshape(-1, 9)])
    )


def closest_point_errors(ours: Planes, theirs: Planes, origin: Array) -> tuple[Array, Array]:
    """The difference of the closest points, and its derivatives by a turn and a shift of the sensor."""
    closest, other = (
        each.axes[:, :, 0] * np.einsum("ij,ij->i", each.axes[:, :, 0], each.centres - origin)[:, None]
        for each in (ours, theirs)
    )
    by_turn, by_shift = np.cross(closest[:, None], np.eye(3)), theirs.axes[:, :, :1] * theirs.axes[:, None, :, 0]
    return closest - other, np.concatenate([by_turn, by_shift], axis=2)


def _whitening(planes: Planes, origin: Array, variances: Array) -> Array:
    """A patch is sure of its offset at its own centre, and of its two tilts by how far it extends."""
    normals, tangents, levers = planes.axes[:, :, :1], planes.axes[:, :, 1:], (planes.centres - origin)[:, None]
    by_tilts = tangents * (levers @ normals) + normals * (levers @ tangents)
    sigmas = np.sqrt(variances[:, None] / np.column_stack([np.ones(len(variances)), planes.spreads[:, 1:]]))
    return np.linalg.inv(np.concatenate([normals, by_tilts], axis=2) * sigmas[:, None])


class PatchMap:
    def __init__(self) -> None:
        self._kept: deque[Array] = deque(maxlen=_SWEEPS)
        self._moments, self._odometer = np.zeros((0, 13)), -np.inf
        self._planes = Planes.of(self._moments)

    def begin(self, members: Sweep, patches: Array) -> None:
        self._sweep, self._patches = members, patches

    def rows(self, poses: Array, beam_intrinsics: Array, search: SearchWidth) -> tuple[Array, Array]:
        placed = self._sweep.place(poses, beam_intrinsics)
        ours, origin = Planes.of(moments_of(placed.points, self._patches)), placed.origin
        ranges = np.linalg.norm(ours.centres - origin, axis=1)
        slack = search.shift**2 + search.turn**2 * ranges**2
        if search.rematch:
            self._theirs = Planes.of(self._are_one(ours, 2 * np.sqrt(slack)) @ self._moments)
        is_clear = np.abs(np.einsum("ij,ij->i", ours.axes[:, :, 0], ours.centres - origin)) > _NEAREST
        good = ours.are_sound & (self._theirs.spreads[:, 1] > _NARROWEST**2) & is_clear
        times = (np.bincount(self._patches, placed.times) / ours.counts)[good]
        ours, theirs, slack = ours.take(good), self._theirs.take(good), slack[good]
        errors, jacobians = closest_point_errors(ours, theirs, origin)
        noise = ours.spreads[:, 0] + theirs.spreads[:, 0] + _NOISE**2
        white = _whitening(ours, origin, noise + slack)
        errors, jacobians = (white @ errors[:, :, None])[:, :, 0], white @ jacobians
        fit = 1 / (1 + (errors**2).sum(axis=1) / _KERNEL_WIDTH * 4)
        rows = np.zeros((len(errors), 3, ROW), np.float32)
        rows[:, :, :6], rows[:, :, 6:12], rows[:, :, RESIDUAL] = jacobians, jacobians * times[:, None, None], errors
        rows *= (fit * np.sqrt(ours.counts * (noise + slack) / (noise + 0.1 * slack)))[:, None, None]
        normals = theirs.axes[:, :, 0] * _VOTES
        return rows.reshape(-1, ROW), np.hstack([normals, normals * fit[:, None]]).astype(np.float32)

    def learn(self, members: PlacedSweep, odometer: float) -> None:
        if odometer - self._odometer > STRIDE or len(self._kept) < 3:
            moments = moments_of(members.points, self._patches)
            self._kept.append(moments[Planes.of(moments).are_sound])
            self._moments, self._odometer = np.concatenate(self._kept), odometer
            self._planes = Planes.of(self._moments)

    def _are_one(self, ours: Planes, slack: Array) -> Array:
        """Which kept patches are parallel to each of ours, in its plane, and overlap it."""
        theirs, normals = self._planes, ours.axes[:, :, 0]
        apart = theirs.centres - ours.centres[:, None]
        reach = 1.5 * np.sqrt(np.maximum(ours.spreads[:, 2:], theirs.spreads[:, 2])) + slack[:, None]
        is_parallel = np.abs(normals @ theirs.axes[:, :, 0].T) > _PARALLEL
        is_coplanar = np.abs(np.einsum("ijk,ik->ij", apart, normals)) < _COPLANAR + slack[:, None]
        return (is_parallel & is_coplanar & (np.einsum("ijk,ijk->ij", apart, apart) < reach**2)).astype(float)

"""What a few sweeps of the same planes say about the beam intrinsics (equations 7a and 7b of docs/estimator.md).

It is one step of a bundle adjustment. The planes and the sweeps' poses are free, and are eliminated, so neither
the local map's errors nor the filter's can pass for errors of the beams.
"""

from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from loopline_odometry.calibration.beam_model import BeamModel
from loopline_odometry.calibration.kernels import beams
from loopline_odometry.calibration.kernels.beam_equations import SPARE, add_planes
from loopline_odometry.calibration.kernels.beams import AZIMUTH, ELEVATION, OFFSETS, SECTOR_WAVES, VARIANCE, beam_rows
from loopline_odometry.calibration.kernels.shared_planes import fit_shared_planes, number_voxels
from loopline_odometry.calibration.thresholds import BEAM_CALIBRATION
from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_shared.arrays import Array

# A plane may bend, or a tunnel's lining and a hilly road would pass for errors of elevation.
_PLANE_PRIOR = np.repeat([1e-6, BEAM_CALIBRATION.curvature_sigma**-2], 3)


class View(NamedTuple):
    """One sweep's sample as it was measured, and corrected and placed by the tracked poses."""

    measured: Sweep
    placed: PlacedSweep

    @property
    def knots(self) -> Array:
        """Which of the placed sweep's poses is nearest in time to each point."""
        last = len(self.placed.poses) - 1
        return np.clip(np.rint((self.placed.times / self.measured.span + 1) * last), 0, last).astype(np.int64)


class Evidence(NamedTuple):
    """A Gaussian likelihood of the intrinsics, in information form."""

    information: Array  # K x K
    vector: Array  # K: the information times the likeliest intrinsics


def adjust(views: Sequence[View], model: BeamModel, voxel: float) -> Generator[None, None, Evidence]:
    """Gives the evidence of views that `model` corrected, from planes in voxels of this many metres.

    It yields between its parts, so that no one scan has to wait for all of them.
    """
    planes, owners = _shared_planes(views, voxel)
    yield
    rows, labels = _rows_of(views, model, planes, owners)
    intrinsics = len(model.intrinsics)
    normal = yield from normal_equations_without_planes(rows, labels, intrinsics, len(views))
    is_raw = views[0].measured.times.any()
    weight = BEAM_CALIBRATION.residual_weight if is_raw else BEAM_CALIBRATION.deskewed_weight
    reduced = _without_poses(weight * normal, intrinsics)
    information, gradient = reduced[:-1, :-1], reduced[:-1, -1]
    return Evidence(information, information @ model.intrinsics - gradient)


def _shared_planes(views: Sequence[View], voxel: float) -> tuple[Array, list[Array]]:
    """Gives V x PLANE_ROW planes, and for each view its points' planes. The last row is no plane, and has the rest."""
    points, counts = np.concatenate([view.placed.points for view in views]), [len(view.placed.points) for view in views]
    voxels = number_voxels(points, voxel)
    planes = fit_shared_planes(points, np.repeat(np.arange(len(views)), counts), voxels, voxel)
    is_plane = planes[:, VARIANCE] > 0
    owners = np.where(is_plane, is_plane.cumsum() - 1, is_plane.sum())[voxels]
    return np.vstack([planes[is_plane], np.zeros(beams.PLANE_ROW)]), np.split(owners, np.cumsum(counts)[:-1])


def _rows_of(views: Sequence[View], model: BeamModel, planes: Array, owners: list[Array]) -> tuple[Array, Array]:
    all_rows, all_labels = [], []
    for rank, view in enumerate(views):
        measured, placed = view.measured.points, view.placed
        rows, labels = beam_rows(
            measured, placed.points, view.knots, placed.poses, model.beams.table, owners[rank], planes
        )
        labels[:, beams.VIEW] = rank
        all_rows.append(rows)
        all_labels.append(labels)
    return np.concatenate(all_rows), np.concatenate(all_labels)


def normal_equations_without_planes(
    rows: Array, labels: Array, intrinsics: int, views: int
) -> Generator[None, None, Array]:
    """Gives the D x D equations of kernels/beam_equations.py, from all views' results of beam_rows."""
    size = intrinsics + 6 * views + 1
    sums, by_sector = np.zeros((size, size - size % SPARE + 2 * SPARE)), np.zeros((len(SECTOR_WAVES), 2, 2))
    eliminated = np.zeros((size, size))
    planes = labels[:, beams.PLANE]
    order, ends = (
        np.argsort(planes.astype(np.min_scalar_type(planes.max(initial=0))), kind="stable"),
        np.bincount(planes).cumsum(),
    )
    step = min(BEAM_CALIBRATION.products_at_once // size**2 + 1, BEAM_CALIBRATION.planes_at_once)
    for some in filter(len, np.split(order, ends[step - 1 :: step])):
        yield
        lines = add_planes(sums, by_sector, rows, labels, some, _PLANE_PRIOR, intrinsics)[:, :size]
        eliminated += lines.T @ lines
    normal = sums[:, :size].copy()
    normal[:, -1] = normal[-1]
    normal[:OFFSETS] = normal[:, :OFFSETS].T.copy()
    waves = ((AZIMUTH, SECTOR_WAVES), (ELEVATION, SECTOR_WAVES[:, 2:]))
    blocks = [[(left.T * by_sector[:, row, column]) @ right for column, right in waves] for row, left in waves]
    normal[:OFFSETS, :OFFSETS] = np.block(blocks)
    return normal - eliminated


def _without_poses(normal: Array, intrinsics: int) -> Array:
    """Eliminates the poses. A loose prior stands in where the planes leave one free."""
    poses, rest = slice(intrinsics, -1), np.r_[:intrinsics, -1]
    sigmas = np.repeat([BEAM_CALIBRATION.rotation_sigma, BEAM_CALIBRATION.translation_sigma], 3)
    block, coupling = normal[poses, poses], normal[poses, rest]
    prior = np.diag(np.resize(sigmas**-2.0, len(block)))
    return normal[np.ix_(rest, rest)] - coupling.T @ np.linalg.solve(block + prior, coupling)

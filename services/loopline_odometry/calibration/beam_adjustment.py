"""What a few sweeps of the same planes say about the beam intrinsics (equations 7a and 7b of docs/estimator.md).

It is one step of a bundle adjustment. The planes and the sweeps' poses are free, and are eliminated, so neither
the local map's errors nor the filter's can pass for errors of the beams.
"""

from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from loopline_odometry.calibration.beam_model import BeamModel
from loopline_odometry.calibration.thresholds import BEAM_CALIBRATION
from loopline_odometry.kernels import beams
from loopline_odometry.kernels.beams import (
    OFFSETS,
    POSE,
    SURFACE_PARAMETERS,
    VARIANCE,
    add_plane_couplings,
    beam_rows,
    sum_products,
)
from loopline_odometry.kernels.shared_planes import fit_shared_planes, number_voxels
from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_shared.arrays import Array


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
    intrinsics = len(model.intrinsics)
    size = intrinsics + 6 * len(views) + 1
    normal, couplings = np.zeros((size, size)), np.zeros((len(planes), SURFACE_PARAMETERS, size))
    # A plane may bend, or a tunnel's lining and a hilly road would pass for errors of elevation.
    plane_prior = np.diag(np.repeat([1e-6, BEAM_CALIBRATION.curvature_sigma**-2], 3))
    plane_blocks = np.tile(plane_prior, (len(planes), 1, 1))
    for rank, view in enumerate(views):
        yield
        rows, by_plane, row_beams, row_planes = beam_rows(
            view.measured.points,
            view.placed.points,
            view.knots,
            view.placed.poses,
            model.beams.table,
            owners[rank],
            planes,
        )
        _add_rows(normal, rows, row_beams, len(model.offsets), intrinsics + 6 * rank)
        add_plane_couplings(couplings, by_plane, rows, row_beams, row_planes, intrinsics + 6 * rank)
        plane_blocks += sum_products(row_planes, len(planes), by_plane, by_plane)
    for first in range(0, len(planes), step := BEAM_CALIBRATION.products_at_once // size**2 + 1):
        yield
        some = slice(first, first + step)
        whitened = (np.linalg.inv(np.linalg.cholesky(plane_blocks[some])) @ couplings[some]).reshape(-1, size)
        normal -= whitened.T @ whitened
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


def _add_rows(normal: Array, rows: Array, row_beams: Array, beam_count: int, pose_column: int) -> None:
    """Adds one sweep's M x ROW rows to the normal equations, whose columns are those of add_plane_couplings."""
    common = np.r_[:OFFSETS, POSE : beams.ROW]  # the columns that mean the same in every row
    columns = np.r_[:OFFSETS, pose_column : pose_column + 6, len(normal) - 1]
    normal[np.ix_(columns, columns)] += (rows.T @ rows)[np.ix_(common, common)]
    by_beam = sum_products(row_beams, beam_count, rows[:, OFFSETS:POSE].copy(), rows)
    own = OFFSETS + np.arange(3 * beam_count).reshape(-1, 3, 1)
    normal[own, own.transpose(0, 2, 1)] += by_beam[:, :, OFFSETS:POSE]
    normal[own, columns] += by_beam[:, :, common]
    normal[columns, own] += by_beam[:, :, common]


def _without_poses(normal: Array, intrinsics: int) -> Array:
    """Eliminates the poses. A loose prior stands in where the planes leave one free."""
    poses, rest = slice(intrinsics, -1), np.r_[:intrinsics, -1]
    sigmas = np.repeat([BEAM_CALIBRATION.rotation_sigma, BEAM_CALIBRATION.translation_sigma], 3)
    block, coupling = normal[poses, poses], normal[poses, rest]
    prior = np.diag(np.resize(sigmas**-2.0, len(block)))
    return normal[np.ix_(rest, rest)] - coupling.T @ np.linalg.solve(block + prior, coupling)

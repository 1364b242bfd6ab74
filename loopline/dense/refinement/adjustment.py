"""Takes one Gauss-Newton step of the bundle adjustment, with its rows on disk (equations D3 to D5)."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from loopline.dense.refinement import kernels
from loopline.dense.refinement.correction import Correction, by_intrinsics
from loopline.dense.refinement.samples import Knots, SampleFiles, Samples
from loopline.dense.refinement.surfaces import find_surfaces
from loopline.dense.refinement.thresholds import ADJUSTMENT
from loopline_odometry.calibration.kernels.beams import SECTOR_WAVES, WAVES
from loopline_shared.arrays import Array


class Rows(NamedTuple):
    """Holds the linearised residuals of M points on S surfaces, with the columns that kernels.py names."""

    values: Array  # (M, ROW) float32
    indices: Array  # (M, 3) int32
    starts: Array  # (S + 1,)


def adjust(files: SampleFiles, correction: Correction, is_held: Array, folder: Path) -> Correction:
    """Returns `correction` after one step. Knots that `is_held` (K,) get none, and `folder` is for the rows."""
    system = _System(folder, correction)
    for samples in files:
        system.add(linearize(samples.moved(correction), files.knots))
    unknowns, prior = correction.vector(), prior_information(files.knots.times, correction, is_held)
    # The knots' own blocks and the prior make a band, so its factors take no more room than it does.
    band = splu((system.diagonal_blocks() + prior).tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)
    step = cg(
        LinearOperator(prior.shape, lambda vector: system.times(vector) + prior @ vector, dtype=float),
        -system.gradient() - prior @ unknowns,
        M=LinearOperator(prior.shape, band.solve, dtype=float),
        rtol=ADJUSTMENT.tolerance,
        maxiter=ADJUSTMENT.iterations,
    )[0]
    return correction.with_vector(unknowns + step)


def linearize(samples: Samples, knots: Knots) -> Rows:
    """Returns the rows of those of `samples` that lie on shared surfaces."""
    points = samples.points(knots)
    surfaces = find_surfaces(points, samples.times(knots))
    samples, points = samples.take(surfaces.members), points.take(surfaces.members, axis=0)
    centroids, variances, normals = kernels.fit_planes(points, surfaces.starts)
    # The two faces of a sign or a thin wall must not be pulled together, so only the one seen more often counts.
    heights = np.einsum("ij,ij->i", samples.values[:, kernels.RAY : kernels.RAY + 3], surfaces.for_members(normals))
    normals[surfaces.sums(np.sign(heights)) > 0] *= -1
    offsets, sigmas = points - surfaces.for_members(centroids), np.sqrt(np.maximum(variances[:, 0], 0))
    rows = kernels.surface_rows(samples.values, offsets, surfaces.starts, normals, sigmas)
    kernels.orthonormalize_bases(rows, surfaces.starts)
    return Rows(rows, samples.indices, surfaces.starts)


def prior_information(times: Array, correction: Correction, is_held: Array) -> sparse.csc_matrix:
    """Returns the information of equation D4, for knots at `times` (K,) and the `correction` so far."""
    intervals, beams = np.maximum(np.diff(times), ADJUSTMENT.least_interval), len(correction.tables()[1])
    differences = sparse.diags([-1.0, 1.0], [0, 1], (len(intervals), len(times)))
    walk = differences.T @ sparse.diags(1 / intervals) @ differences
    level = sparse.diags(np.where(is_held, ADJUSTMENT.held_factor, 1.0) * np.median(intervals))
    walks = np.repeat(_walks(correction, intervals), 3)
    levels = np.repeat([ADJUSTMENT.rotation_sigma, ADJUSTMENT.translation_sigma], 3)
    poses = sparse.kron(walk, sparse.diags(walks**-2)) + sparse.kron(level, sparse.diags(levels**-2))
    harmonics = ADJUSTMENT.harmonic / (1 + np.arange(WAVES) // 2)
    offsets = np.tile([ADJUSTMENT.beam_angle, ADJUSTMENT.beam_angle, ADJUSTMENT.beam_range], beams)
    # A range that all beams share swells or shrinks the whole scene, and uneven surfaces would pass for it.
    mean_range = np.tile([0, 0, 1 / beams], beams)
    by_beam = np.diag(offsets**-2) + np.outer(mean_range, mean_range) / ADJUSTMENT.common_range**2
    return sparse.block_diag([poses, sparse.diags(np.concatenate([harmonics, harmonics[2:]]) ** -2), by_beam], "csc")


def _walks(correction: Correction, intervals: Array) -> Array:
    """Returns how far the correction's rotation and translation may wander in a second, in radians and metres.

    A rig that is swung by hand needs a far rougher correction than a car, so they follow what the last round found.
    """
    if not correction.poses.any():
        return np.array(ADJUSTMENT.first_walks)
    squares = np.diff(correction.poses, axis=0) ** 2 / intervals[:, None]
    return np.maximum(ADJUSTMENT.least_walks, ADJUSTMENT.walk_factor * np.sqrt(squares.reshape(-1, 2, 3).mean((0, 2))))


class _System:
    """Holds the normal equations with the surfaces eliminated. Their matrix is dense, so it is never formed."""

    def __init__(self, folder: Path, like: Correction) -> None:
        self._folder, self._like = folder, like
        self._paths: list[Path] = []
        self._pose_blocks = np.zeros((len(like.poses), 6, 6))
        self._beam_squares, self._sector_squares = (np.zeros_like(table) for table in like.tables()[1:])
        self._gradient = [np.zeros_like(table) for table in like.tables()]

    def add(self, rows: Rows) -> None:
        self._paths.append(self._folder / f"rows-{len(self._paths)}")
        with self._paths[-1].open("wb") as file:
            for array in rows:
                np.save(file, array)
        self._add_reduced(rows, rows.values[:, kernels.RESIDUAL].astype(float), self._gradient)
        nearest = rows.indices[:, kernels.KNOT] + (rows.values[:, kernels.SHARE] > 0.5)
        by_pose = np.ascontiguousarray(rows.values[:, : kernels.OFFSETS])
        self._pose_blocks += kernels.sum_products(nearest, len(self._pose_blocks), by_pose, by_pose)
        for sums, column in ((self._beam_squares, kernels.BEAM), (self._sector_squares, kernels.SECTOR)):
            for offset in range(sums.shape[1]):
                squares = rows.values[:, kernels.OFFSETS + offset] ** 2
                sums[:, offset] += np.bincount(rows.indices[:, column], squares, len(sums))

    def gradient(self) -> Array:
        return _as_vector(*self._gradient)

    def times(self, vector: Array) -> Array:
        """Returns the matrix times `vector`, which is laid out as by Correction.vector."""
        tables = self._like.with_vector(vector).tables()
        sums = [np.zeros_like(table) for table in tables]
        for rows in self._read():
            self._add_reduced(rows, kernels.multiply(rows.values, rows.indices, *tables), sums)
        return _as_vector(*sums)

    def diagonal_blocks(self) -> sparse.csc_matrix:
        """Returns each knot's block and the intrinsics' diagonal, as they would be if the surfaces were fixed."""
        count = len(self._pose_blocks)
        poses = sparse.bsr_matrix((self._pose_blocks, np.arange(count), np.arange(count + 1)))
        intrinsics = by_intrinsics(self._beam_squares, self._sector_squares, SECTOR_WAVES**2)
        return sparse.block_diag([poses, sparse.diags(intrinsics)], "csc")

    def _read(self) -> Iterator[Rows]:
        for path in self._paths:
            with path.open("rb") as file:
                yield Rows(np.load(file), np.load(file), np.load(file))

    @staticmethod
    def _add_reduced(rows: Rows, residuals: Array, sums: list[Array]) -> None:
        kernels.eliminate_surfaces(rows.values, rows.starts, residuals)
        kernels.add_transposed(rows.values, rows.indices, residuals, *sums)


def _as_vector(poses: Array, by_beam: Array, by_sector: Array) -> Array:
    return Correction(poses, by_intrinsics(by_beam, by_sector)).vector()

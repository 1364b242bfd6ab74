"""Measures how thick the map's surfaces are, before and after a correction (equation D6 of docs/estimator.md)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from loopline.dense.refinement.correction import Correction
from loopline.dense.refinement.kernels import KNOT, fit_planes
from loopline.dense.refinement.samples import SampleFiles
from loopline.dense.refinement.surfaces import Surfaces, find_surfaces
from loopline.dense.refinement.thresholds import THICKNESS
from loopline_shared.arrays import Array

_SIGMA_PER_MEAN_DISTANCE = float(np.sqrt(np.pi / 2))  # of a normal distribution


class AreaThickness(NamedTuple):
    """Holds the thickness of the surfaces in one square of the map."""

    x: float  # metres in the map frame: the square's centre
    y: float
    points: int  # that were measured
    before: float  # metres of sigma
    after: float


@dataclass(frozen=True)
class ThicknessReport:
    """Holds the scatter of points about their surfaces, on points that refinement did not use."""

    points: int  # that were measured; without any, the thicknesses are 0
    before: float  # metres of sigma, over the whole map
    after: float
    area_size: float  # metres along each side of an area
    areas: list[AreaThickness]

    def unrefined(self) -> "ThicknessReport":
        """Returns the report of a map that stays as it was."""
        areas = [area._replace(after=area.before) for area in self.areas]
        return ThicknessReport(self.points, self.before, self.before, self.area_size, areas)


def measure_thickness(files: SampleFiles, correction: Correction) -> tuple[ThicknessReport, Array]:
    """Returns the report, and which knots (K,) lie in a stretch of time that `correction` makes thicker."""
    knots = files.knots
    stretch_of = np.unique((knots.times - knots.times[0]) // THICKNESS.stretch, return_inverse=True)[1]
    by_stretch = np.zeros((3, stretch_of[-1] + 1))  # points, and their summed distances before and after
    by_area: dict[tuple[int, int], Array] = {}  # the same
    for samples in files:
        before, after = samples.points(knots), samples.moved(correction).points(knots)
        # Cells favour the placement that they were cut from, so they are cut from half way between the two.
        surfaces = find_surfaces((before + after) / 2, samples.times(knots))
        before, after = before[surfaces.members], after[surfaces.members]
        columns = np.array([np.ones(len(before)), _distances(before, surfaces), _distances(after, surfaces)])
        stretches = stretch_of[samples.indices[surfaces.members, KNOT]]
        by_stretch += [np.bincount(stretches, column, by_stretch.shape[1]) for column in columns]
        squares = np.floor(before[surfaces.starts[:-1], :2] / THICKNESS.area).astype(int)
        for (x, y), sums in zip(squares.tolist(), surfaces.sums(columns.T), strict=True):
            by_area[x, y] = by_area.get((x, y), 0) + sums
    areas = [
        AreaThickness((x + 0.5) * THICKNESS.area, (y + 0.5) * THICKNESS.area, *_means(sums))
        for (x, y), sums in sorted(by_area.items())
        if sums[0] >= THICKNESS.least_points
    ]
    counts, sums_before, sums_after = by_stretch
    is_thicker = (counts >= THICKNESS.least_points) & (sums_after > (1 + THICKNESS.most_loss) * sums_before)
    return ThicknessReport(*_means(by_stretch.sum(axis=1)), THICKNESS.area, areas), is_thicker[stretch_of]


def _distances(points: Array, surfaces: Surfaces) -> Array:
    """Returns how far the members `points` (M, 3) lie from their planes, scaled so that the mean is a sigma."""
    centroids, _, normals = fit_planes(points, surfaces.starts)
    scales = _SIGMA_PER_MEAN_DISTANCE * np.sqrt(surfaces.counts / (surfaces.counts - 3))
    offsets = points - surfaces.for_members(centroids)
    return np.abs(np.einsum("ij,ij->i", offsets, surfaces.for_members(normals * scales[:, None])))


def _means(sums: Array) -> tuple[int, float, float]:
    count, before, after = sums.tolist()
    return int(count), before / max(count, 1), after / max(count, 1)

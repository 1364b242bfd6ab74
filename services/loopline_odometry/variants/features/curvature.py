"""Edge and plane points by the curvature of scan lines (Pan et al.), with edges of reflectance if asked for."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from loopline_odometry.preprocessing.thresholds import SWEEP
from loopline_odometry.variants.features.kernels.lines import curvature, peaks
from loopline_odometry.variants.features.saliency import intensity_saliency
from loopline_odometry.variants.features.thresholds import CURVATURE
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.messages import Scan
from loopline_shared.pointcloud.features.groups import LINE, GroupingThresholds, find_features, on_ground
from loopline_shared.pointcloud.intensity_calibration import IntensityCalibration


class PointClasses(NamedTuple):
    """Which of a scan's points are flat, and which are edges."""

    is_flat: Array  # for each point of the scan
    edges: Array  # indices

    @property
    def has_lines(self) -> bool:
        """Whether curvature told any point from the others."""
        return bool(len(self.edges)) or not self.is_flat.all()

    def flat_among(self, kept: Array) -> Array:
        """Gives the places in `kept` of the flat points, or all its places if those are too few to register."""
        flat = np.flatnonzero(self.is_flat[kept])
        return flat if len(flat) >= SWEEP.fewest_points else np.arange(len(kept))

    def edges_or_poles(self, scan: Scan, kept: Array) -> Array:
        """Gives the edges' indices. In a scan without scan lines, upright lines among the `kept` points stand in."""
        if self.has_lines or len(kept) < SWEEP.fewest_points:
            return self.edges
        return kept[upright_edges(scan.points[kept])]


def line_order(points: Array, ranges: Array) -> Array:
    """Gives the indices that sort N x 3 points by scan line, and keep their order within a line.

    Scans carry no ring numbers, so lines are told by elevation.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        sines = points[:, 2] / ranges
    sines[np.isnan(sines)] = 0
    elevations = np.arcsin(sines.clip(-1, 1))
    bins = ((elevations + np.pi / 2) / CURVATURE.elevation_bin).astype(np.int32)
    if len(bins) < 2 or np.median(np.abs(np.diff(bins[: CURVATURE.order_sample]))) < CURVATURE.line_gap / 2:
        return np.arange(len(points))
    counts = np.bincount(bins) + np.arange(bins.max() + 1) * 1e-6  # so that no two tie
    lines = np.flatnonzero((counts == maximum_filter1d(counts, 2 * CURVATURE.line_gap + 1)) & (counts >= 1))
    line_of_bin = np.searchsorted((lines[1:] + lines[:-1]) / 2, np.arange(len(counts))).astype(
        np.min_scalar_type(len(lines))
    )
    return np.argsort(line_of_bin.take(bins), kind="stable")


def classify_points(scan: Scan, reflectance: str, calibration: IntensityCalibration | None = None) -> PointClasses:
    """Finds the flat points and the edges.

    With `reflectance` "edges" a step in intensity is an edge too; with "saliency" a step in calibrated intensity adds
    to the curvature. A `calibration` carries the sensor's law from scan to scan.
    """
    ranges = np.sqrt(np.einsum("ij,ij->i", scan.points, scan.points))
    order = line_order(scan.points, ranges)
    intensity = np.zeros(len(order), np.float32) if scan.intensity is None else scan.intensity.take(order)
    points, ranges = scan.points.take(order, axis=0), ranges.take(order)
    curvatures, steps = curvature(points, intensity)
    is_flat = np.empty(len(order), bool)
    is_flat[order] = curvatures < CURVATURE.flat + CURVATURE.flat_per_metre * ranges
    if is_flat.sum() < CURVATURE.least_flat_share * len(order):
        # It has no lines, as with a non-repeating or downsampled scan.
        return PointClasses(np.ones(len(order), bool), np.zeros(0, np.int64))
    scores = curvatures / (CURVATURE.sharp + CURVATURE.sharp_per_metre * ranges)
    if reflectance == "edges":
        scores = np.maximum(scores, steps / CURVATURE.intensity_step)
    elif reflectance == "saliency":
        scores += intensity_saliency(points, ranges, intensity, calibration or IntensityCalibration())
    edges = order[peaks(scores, ranges)]
    edges = edges[downsample(scan.points[edges], CURVATURE.edge_cell, CURVATURE.nearest_edge, CURVATURE.farthest_edge)]
    return PointClasses(is_flat, edges[:: len(edges) // CURVATURE.most_edges + 1])


def upright_edges(points: Array) -> Array:
    """Gives the indices of those of N x 3 points that lie on poles, trunks and the like. It needs no scan lines."""
    is_ground, plane = on_ground(points, UP)
    above = np.flatnonzero(~is_ground & (np.einsum("ij,ij->i", points, points) < CURVATURE.farthest_edge**2))
    up = UP if plane is None else plane[:3]
    found = find_features(points[above], is_ground[above], up, CURVATURE.pole_cell, GroupingThresholds())
    edges = above[found.chosen[found.kinds == LINE]]
    return edges[:: len(edges) // CURVATURE.most_edges + 1]

"""Edge and plane points by the curvature of scan lines (Pan et al.), with edges of reflectance if asked for."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from loopline_odometry.variants.features.kernels.lines import peaks, roughness
from loopline_shared.arrays import Array
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.messages import Scan

_BIN, _LINE_GAP = np.radians(0.02), 9  # of elevation; two scan lines are at least so many bins apart
_FLAT, _SHARP = (0.06, 0.005), (0.1, 0.01)  # metres of bend, and more for each metre of range
_LINED = 0.4  # the share of flat points below which neighbours in the scan cannot be neighbours on a line
_STEP = 0.3  # of intensity
_EDGE_CELL, _EDGE_RANGES, _MOST_EDGES = 0.2, (1.5, 50.0), 500


class Sorted(NamedTuple):
    is_flat: Array  # for each point of the scan
    edges: Array  # indices


def line_order(points: Array, ranges: Array) -> Array:
    """Scans carry no ring numbers, so lines are told by elevation. Points keep their order within a line."""
    with np.errstate(invalid="ignore", divide="ignore"):
        bins = ((np.arcsin(np.nan_to_num(points[:, 2] / ranges).clip(-1, 1)) + np.pi / 2) / _BIN).astype(np.int32)
    if len(bins) < 2 or np.median(np.abs(np.diff(bins[:2000]))) < _LINE_GAP / 2:
        return np.arange(len(points))
    counts = np.bincount(bins) + np.arange(bins.max() + 1) * 1e-6  # so that no two tie
    lines = np.flatnonzero((counts == maximum_filter1d(counts, 2 * _LINE_GAP + 1)) & (counts >= 1))
    line_of_bin = np.searchsorted((lines[1:] + lines[:-1]) / 2, np.arange(len(counts))).astype(np.uint16)
    return np.argsort(line_of_bin[bins], kind="stable")


def sort_points(scan: Scan, reflectance: str) -> Sorted:
    """With `reflectance` "edges" a step in intensity is an edge too; with "saliency" it adds to the curvature."""
    ranges = np.sqrt(np.einsum("ij,ij->i", scan.points, scan.points))
    order = line_order(scan.points, ranges)
    intensity = np.zeros(len(order), np.float32) if scan.intensity is None else scan.intensity.take(order)
    bends, steps = roughness(scan.points.take(order, axis=0), intensity)
    ranges = ranges.take(order)
    scores = bends / (_SHARP[0] + _SHARP[1] * ranges)
    if reflectance != "none":
        scores = np.maximum(scores, steps / _STEP) if reflectance == "edges" else scores + steps / _STEP
    is_flat = np.empty(len(order), bool)
    is_flat[order] = bends < _FLAT[0] + _FLAT[1] * ranges
    if is_flat.sum() < _LINED * len(order):  # it has no lines, as with a non-repeating or thinned scan
        return Sorted(np.ones(len(order), bool), np.zeros(0, np.int64))
    edges = order[peaks(scores, ranges)]
    edges = edges[downsample(scan.points[edges], _EDGE_CELL, *_EDGE_RANGES)]
    return Sorted(is_flat, edges[:: len(edges) // _MOST_EDGES + 1])

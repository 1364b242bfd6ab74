"""The tuning that is compiled into the features' kernels. It lies beside them so that a change recompiles them."""

from typing import NamedTuple


class FeatureKernelThresholds(NamedTuple):
    """How curvature is measured."""

    neighbours: int = 5  # on each side along a scan line, as in LOAM
    intensity_floor: float = 0.1  # for each neighbour, so that noise on a dark surface is no step
    farther_share: float = 1.05  # of a point's range, beyond which a neighbour is on another surface
    nearer_share: float = 0.95  # the same, for a neighbour that occludes it
    range_gap: float = 0.3  # metres on top of those shares


FEATURES = FeatureKernelThresholds()

"""The tuning that is compiled into these kernels. It lies beside them so that a change recompiles them."""

from typing import NamedTuple


class FeaturePairThresholds(NamedTuple):
    """Holds how two matched features are judged."""

    least_likeness: float = 0.85  # cosine between the axes of two matched features
    sigma_per_metre: float = 0.02  # that the distance between two matched features adds


FEATURE_PAIRS = FeaturePairThresholds()

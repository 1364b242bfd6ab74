"""The thresholds of the compiled loops. They are named tuples, which numba compiles in as constants."""

from typing import NamedTuple


class MapPlaneThresholds(NamedTuple):
    """Sets how a tile's planes are fitted."""

    half_weight_range: float = 15.0  # metres: a farther point is less sure, by errors of its beam and its pose
    most_points: float = 100.0  # that a plane counts as: more do not make it surer, as they share the map's errors


MAP_PLANES = MapPlaneThresholds()


class RayThresholds(NamedTuple):
    """Decides when a beam has passed through a surface of the map."""

    step: float = 0.2  # metres along the beam: less than a cell
    least_depth: float = 0.3  # metres behind the surface, which no error of a good match explains
    least_cosine: float = 0.15  # between the beam and the normal: a glancing beam crosses a plane anywhere
    solid_sigma: float = 0.06  # metres: a thicker plane is foliage, which beams do pass through
    edge: float = 0.3  # metres that the surface must go on to each side, since beams pass close by its rim


RAYS = RayThresholds()

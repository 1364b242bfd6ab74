"""The thresholds that classify and group feature points."""

from dataclasses import dataclass
from typing import NamedTuple


class GroupingThresholds(NamedTuple):
    """Holds the limits of Xu et al. that a caller may adapt from scan to scan."""

    planarity: float = 0.2  # (middle - smallest) / largest eigenvalue: the paper's 0.7 needs a denser scan
    linearity: float = 0.66  # (largest - middle) / largest eigenvalue: above it, a neighbourhood is a line
    plane_likeness: float = 0.96  # cosine between normals: above it, neighbours join one group
    line_likeness: float = 0.95  # cosine between directions: above it, neighbours join one group


@dataclass(frozen=True)
class FeatureShapeThresholds:
    """Holds the fixed limits of the ground, plane and line classes."""

    ground_cosine: float = 0.8  # cosine of the ground plane's normal to the vertical: a steeper plane is not ground
    ground_height: float = 0.15  # metres above that plane: lower points are ground
    ground_height_per_metre: float = 0.012  # of the range: added to that, as the plane is fitted near the sensor
    ground_cells: float = 1.2  # cells: the ground is downsampled more coarsely than the rest
    near_ground_cells: float = 1.5  # cells: the same for the dense ground near the sensor, where it is kept apart
    unlimited_range: float = 1e4  # metres: beyond any return, so that downsampling drops none by range
    neighbours: int = 9  # points: the neighbourhood whose principal components classify a point
    neighbour_spacing: float = 1.5  # cells: the expected distance to a neighbour; it changes only the speed
    neighbour_reach: float = 4.0  # cells: a farther point is no neighbour
    polar_range_weight: float = 0.3  # radians per unit of log squared range: brings the ground's far rings together
    polar_spacing: float = 0.15  # radians: neighbour_spacing, for the ground in polar coordinates
    polar_reach: float = 1.0  # radians: neighbour_reach, for the ground in polar coordinates
    thickest_plane: float = 0.06  # metres, sigma along the normal: a thicker neighbourhood is not flat
    fewest_plane_points: int = 5  # points: fewer look flat by chance
    fewest_line_points: int = 3  # points: any two are collinear
    widest_line: float = 0.5  # cells, sigma across the line: a wider neighbourhood is no line
    line_cosine: float = 0.8  # cosine to the vertical: a level line is nearly always one scan line
    least_ground_aspect: float = 0.02  # middle eigenvalue over the largest: less is a single scan line
    ground_normal_cosine: float = 0.95  # cosine of a ground point's own normal to the vertical: less is not level


@dataclass(frozen=True)
class FeatureClassThresholds:
    """Holds how the classes of features are matched. The tuples are by ground, plane, line and point."""

    noise: tuple[float, ...] = (0.015, 0.015, 0.06, 0.12)  # metres
    smallest_group: tuple[int, ...] = (1, 5, 3, 1)  # features of a stable group; on KITTI a plane of four made it slip
    apart: float = 1000.0  # metres between the classes in one index: more than any cloud is wide
    spacing: float = 1.2  # metres: the expected distance to a match; it changes only the speed


FEATURE_SHAPES = FeatureShapeThresholds()
FEATURE_CLASSES = FeatureClassThresholds()

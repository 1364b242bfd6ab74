"""The thresholds by which a map is judged."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class MapCheckThresholds:
    """Sets when a map counts as empty, tilted, not levelled or blurred."""

    fewest_map_points: int = 100  # a map with fewer is empty
    window: int = 12  # keyframes that are judged together
    window_overlap: int = 2  # keyframes that successive windows share, about, so that no seam goes unseen
    most_windows: int = 300  # spread evenly over a longer run: bounds the cost
    points_per_keyframe: int = 4000  # bounds the cost of a window
    cached_samples: int = 1500  # keyframes, of which so many points are kept for judging: bounds that to 100 MB
    planar_thickness: float = 0.01  # of a scan's width: the thickness of a 2D scanner's sweep, once it is deskewed
    majority: float = 0.5  # of the windows, which must agree for a finding to hold for the run
    least_tilt: float = math.radians(2.5)  # rad: walls lean by less through their building and their fit
    ambiguous_tilt: float = math.pi / 4  # rad: beyond it another of a room's axes is nearer, and a tilt is fatal
    upside_down_tilt: float = math.radians(135)  # rad: within 45 degrees of upside down
    steady_axis: float = 0.8  # length of the mean of the LiDAR's z axis, below which it says nothing of up
    least_climb: float = 1.0  # m: a path that rises more than this, and more than it spreads, was not carried level
    wall_width_divisor: int = 7  # a wall's lesser spread along its plane must exceed a cell's side over this
    wall_variance_ratio: float = 2.0  # of that spread's variance to the one across the plane: a line has no normal
    wall_normal_z: float = 0.5  # the largest vertical part of a wall's normal: leaves out ground and roofs
    wall_scatter: float = 0.03  # of a cell's side: the most that one keyframe's points scatter about a wall
    fewest_wall_points: int = 3  # of one keyframe on one wall, for their mean to count
    fewest_wall_pairs: int = 10  # of keyframes on a wall, for their median to count
    sure_wall_pairs: int = 20  # of those, with fewer of which more blur is allowed
    blur: float = 0.05  # m between keyframes on one wall: real KITTI, NCLT and Hilti stay under half of it
    blur_per_metre: float = 0.002  # m for each metre of range: allows for beam width and errors of beam intrinsics
    fatal_blur: float = 2.0  # times the allowed blur, over most of a run, that fails the result


MAP_CHECKS = MapCheckThresholds()


@dataclass(frozen=True)
class AdmissionThresholds:
    """Sets how far a keyframe's numbers may stray before it is refused."""

    largest_coordinate: float = 1e8  # m: more than any distance on Earth
    bottom_row_tolerance: float = 1e-9  # of a pose's last row from (0, 0, 0, 1): allows rounding only
    orthogonality_tolerance: float = 1e-4  # of R R^T from the identity: allows accumulated rounding
    largest_component: float = 1.01  # of a unit vector: tested first, so that its square cannot overflow
    unit_tolerance: float = 0.01  # of a unit vector's squared length from 1


ADMISSION = AdmissionThresholds()

"""The thresholds of the work on one cloud."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class VoxelMapThresholds:
    """Decides which voxel sizes a match may use."""

    size_in_errors: float = 3.0  # times the expected error: a smaller voxel is probably not the point's true one


VOXEL_MAP = VoxelMapThresholds()


@dataclass(frozen=True)
class IntensityGridThresholds:
    """Sets the resolution of the intensity grid."""

    cell: float = 0.25  # metres: a cell's side, and so the finest pattern that the grid resolves


INTENSITY_GRID = IntensityGridThresholds()


@dataclass(frozen=True)
class IntensityLawThresholds:
    """Sets how the intensity calibration law is fitted."""

    reference_range: float = 10.0  # metres: centres the logarithm of range, which conditions the fit
    intensity_floor: float = 0.01  # of full scale: keeps noise near zero from dominating the logarithm
    cosine_floor: float = 0.02  # cosine: keeps the logarithm finite at grazing incidence
    forgetting_factor: float = 0.95  # per call: lets the law follow a change of scene
    cauchy_width: float = 0.2  # log reflectance: markings and signs must not bend the law
    first_iterations: int = 8  # reweightings: the first call has no earlier law to weight its points by
    ridge: float = 1e-3  # points: keeps the fit solvable when range or incidence does not vary


INTENSITY_LAW = IntensityLawThresholds()


@dataclass(frozen=True)
class RansacThresholds:
    """Sets the effort and the least support of a plane found by RANSAC."""

    sample_points: int = 400  # points: hypotheses are scored on about this many, to save time
    hypotheses: int = 48  # triples of points: the default, for a plane that holds much of the cloud
    fewest_points: int = 20  # points: a smaller cloud is not searched
    fewest_inliers: int = 15  # points of the sample: fewer may be coplanar by chance


RANSAC = RansacThresholds()


@dataclass(frozen=True)
class GroundThresholds:
    """Decides which plane is the ground under a sensor."""

    sample_points: int = 2000  # points: the cloud is strided to about this many, to save time
    radius: float = 12.0  # metres: the ground is one plane only near the sensor
    least_depth: float = 0.15  # metres below the sensor: higher points are not ground
    least_cosine: float = 0.9  # cosine of the normal to the vertical: a steeper plane is not ground
    tolerance: float = 0.08  # metres: an inlier's distance, for range noise and roughness
    least_share: float = 0.2  # of the near and low points: a plane with fewer is some other surface
    column: float = 0.2  # metres: open ground has nothing above it in its own column or the eight around it
    headroom: float = 0.5  # metres above the sensor: higher points are a ceiling or a crown, and cover no ground
    least_obstacle: float = 0.1  # metres above a point: more than the steepest ramp rises between two columns
    refining_tolerances: tuple[float, ...] = (0.08, 0.04, 0.025)  # metres: down to about the range noise


GROUND_PLANE = GroundThresholds()


@dataclass(frozen=True)
class ReachThresholds:
    """Decides how far a keyframe's points are used."""

    sample_points: int = 500  # points: the cloud is strided to about this many, to save time
    nearest_percentile: int = 5  # of range: the nearest surface, 4 to 7 m on KITTI and NCLT and 17 m on a motorway
    past_nearest: float = 2.5  # times that range: from the air, it takes in the ground to 66 degrees from nadir
    past_median: float = 1.25  # times the median range: a mast close to a drone must not hide the ground
    open_road: float = 80.0  # metres: a car on a real motorway stays below it, and keeps a ground vehicle's reach


REACH = ReachThresholds()


@dataclass(frozen=True)
class VisibilityThresholds:
    """Sets the resolution and the tolerance of the free-space test."""

    bin_degrees: float = 2.0  # degrees: the default side of a range image's bin
    range_tolerance: float = 0.03  # of the range: for errors of attitude and for the width of a bin


VISIBILITY = VisibilityThresholds()


@dataclass(frozen=True)
class FlatCellThresholds:
    """Decides which cells of a cloud are planar patches."""

    range_stride: int = 10  # points: the median range needs only a sample
    cells_in_range: float = 8.0  # cells in the median range: a patch then holds several scan lines
    smallest_cell: float = 0.5  # metres: the lower limit of a patch's side
    largest_cell: float = 4.0  # metres: the upper limit of a patch's side
    fewest_points: int = 12  # points in a patch: fewer give no reliable normal
    side_in_sigmas: float = 7.0  # a cell's side over the sigma across the patch: a narrower one may be a scan line
    flatness: float = 25.0  # middle variance over the smallest: foliage falls short of it


FLAT_CELLS = FlatCellThresholds()


@dataclass(frozen=True)
class VerticalThresholds:
    """Decides which axis of a scene is the vertical."""

    aligned: float = math.radians(6)  # radians: within it, a patch counts as plumb or level
    wall_scatter: float = math.radians(1.5)  # radians: how far built walls and their fitted normals scatter
    ground_weight: float = 0.02  # of a wall's weight: ground slopes, and walls do not
    fewest_patches: int = 15  # patches: so many must constrain each axis of tilt
    least_aligned_share: float = 0.45  # of all patches: natural caves and steep hills have less
    tried_patches: int = 40  # patches: their normals, and the lines where they meet, are the candidate axes
    pair_stride: int = 7  # pairs of those patches: only every so many is tried, to save time
    least_pair_sine: float = 0.5  # sine between two normals: more parallel planes meet in no reliable line
    scored_patches: int = 2000  # patches: candidates are scored on at most this many, to save time
    level_bonus: float = 1.2  # times a plumb patch's vote: bare ground must not be taken for a wall
    guess_cosine: float = math.sqrt(0.5)  # cosine: an axis within 45 degrees counts as near the guess
    guess_bonus: float = 1.3  # times the score: a room's three axes fit alike, and the one near the guess wins


VERTICAL = VerticalThresholds()


@dataclass(frozen=True)
class SkyThresholds:
    """Decides which end of the vertical points up."""

    level: float = 2 * math.radians(6)  # radians: within it, a patch counts as floor or ceiling
    edge_on: float = 0.03  # radians above the horizon: below it, a level patch may be rising ground
    fewest_ground_patches: int = 30  # patches: fewer do not show open ground
    most_ceiling_share: float = 0.05  # patches that face down for each that faces up: more make a ceiling
    height_percentile: float = 98.0  # of the cells' heights: the top of the scene, without stray returns
    width_percentile: float = 90.0  # of the ground's ranges: its extent, without stray patches
    wide: float = 12.0  # metres: open ground is seen at least this far
    wide_in_clearances: float = 6.0  # heights of the sensor: the same limit, for a high sensor
    low: float = 0.5  # metres above the sensor: something on wide ground reaches it
    tall: float = 3.0  # metres above the sensor: things under an open sky reach it
    tall_in_clearances: float = 1.5  # heights of the sensor: the same limit, for a high sensor
    near_ceiling_share: float = 0.6  # of the distance to the floor: a nearer ceiling suggests an inverted sensor
    near_ceiling: float = 1.0  # metres: the same limit, when no floor is seen


SKY = SkyThresholds()


@dataclass(frozen=True)
class ScanPlaneThresholds:
    """Decides whether a scan is a 2D scanner's."""

    flatness: float = 0.005  # metres of spread in z, within which all points are of one scan plane
    farthest_plane: float = 0.5  # metres from the origin; a level plane farther off is bare ground
    fewest_points: int = 30  # fewer are level by chance


SCAN_PLANE = ScanPlaneThresholds()

"""The tuning of the papers' features."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class CurvatureThresholds:
    """How edge and plane points are told along scan lines (Pan et al.)."""

    elevation_bin: float = math.radians(0.02)  # far finer than any two scan lines are apart
    line_gap: int = 9  # bins that two scan lines are at least apart
    order_sample: int = 2000  # points that show whether a scan is already ordered by line
    flat: float = 0.06  # metres of curvature, below which a point is flat; a few times the range noise
    flat_per_metre: float = 0.005  # of range, on top of that
    sharp: float = 0.1  # metres of curvature, above which a point is an edge
    sharp_per_metre: float = 0.01  # of range, on top of that
    intensity_step: float = 0.3  # relative, that makes an edge of reflectance
    least_flat_share: float = 0.4  # of the points; with fewer, neighbours in the scan are not neighbours on a line
    edge_cell: float = 0.2  # metres between the edges that are kept
    nearest_edge: float = 1.5  # metres; nearer ones are the rig itself
    farthest_edge: float = 50.0  # metres; farther ones are too sparse to form lines
    most_edges: int = 500  # bounds the work for each scan
    pole_cell: float = 0.4  # metres between the points among which upright lines are sought, in a scan without lines


@dataclass(frozen=True)
class SaliencyThresholds:
    """How intensity is calibrated along scan lines, and which change of it is salient (Huang et al.)."""

    fitted_points: int = 2000  # of each scan, which refine the law
    fewest_fitted: int = 50  # with fewer, the scan is taken to have no intensity
    nearest: float = 1.0  # metres; nearer returns follow no simple law
    farthest: float = 60.0  # metres, to which the law is fitted and beyond which it is held
    step: float = 0.3  # of the sum of both sides' reflectance, so a factor of about two
    least_intensity_step: float = 0.015  # of full scale, on top of that: a few times the noise of five returns' mean


@dataclass(frozen=True)
class LineThresholds:
    """How edge points are kept and matched."""

    stride: float = 0.5  # metres of travel between the sweeps that a feature map keeps
    first_sweeps: int = 3  # kept regardless, so that a rig at rest has a map
    sweeps: int = 20  # kept in all, which is 10 m of travel
    cell: float = 0.15  # metres between the kept points
    radius: float = 1e4  # metres around the sensor, so all of them
    reach: float = 1.0  # metres within which a line is sought, on top of the search width


@dataclass(frozen=True)
class PatchThresholds:
    """How plane patches are found and matched (Chen et al.)."""

    upright_points: int = 3000  # from which patches are grown
    upright_share: float = 0.9  # of the points, for a scan that has fewer
    smallest_cell: float = 0.15  # metres between those points
    largest_cell: float = 1.0  # metres, the same
    fewest_points: int = 8  # in a patch
    sweeps: int = 25  # whose patches are kept
    nearest: float = 0.7  # metres; the closest-point form is singular for a plane through the sensor
    thickest: float = 0.06  # metres of sigma across a patch
    narrowest: float = 0.15  # metres of sigma along it, for its tilt to be known
    noise: float = 0.02  # metres, beyond which no patch is trusted
    parallel: float = 0.985  # least cosine between the normals of two patches of one plane
    coplanar: float = 0.12  # metres between them along the normal
    overlap_sigmas: float = 1.5  # of the longer one's extent, between their centres
    search_widths: float = 2.0  # added to those two distances while the pose is uncertain
    kernel_width: float = 12.0  # variances of the robust kernel, over the three errors of a patch
    kernel_sharpness: float = 4.0  # narrows that kernel
    search_share: float = 0.1  # of the search's variance that lowers a patch's weight, as for points
    fitness_weight: float = 3.0  # a patch counts as this many points, squared, in the fitness
    window_voxels: int = 1 << 15  # for the ground of the window's keyframes, which fills a few thousand
    settled_preference: float = 2.0  # times the variance of the window's ground plane, up to which a settled one wins


@dataclass(frozen=True)
class SelectionThresholds:
    """How stable features are selected from their groups (Xu et al.). The tuples are by ground, plane, line, point."""

    longest_range: float = 60.0  # metres
    upright_points: int = 1200  # from which features are found
    upright_share: float = 0.8  # of the points, for a scan that has fewer
    ground_points: int = 600  # the same for the ground
    far_ground: float = 30.0  # metres, as in the paper: the sparse ground beyond is not thinned with the rest
    far_ground_points: int = 150  # features of it at most; their long lever holds roll and pitch
    smallest_cell: float = 0.15  # metres between the upright ones
    largest_cell: float = 1.2  # metres, the same
    most_from_group: tuple[int, ...] = (250, 60, 20, 1)  # features, so that one large wall does not dominate
    poor_scene: int = 20  # groups, with fewer of which point features are used too
    regular_scene: int = 50  # plane groups, with more of which lines are left out
    rich_scene: int = 100  # plane groups, with more of which only the better half of the planes is taken
    rich_likeness: float = 0.98  # least cosine between the normals of one group there
    point_features: int = 200  # in a poor scene
    fewest_neighbours: int = 5  # of a point feature, for its shape to be known


@dataclass(frozen=True)
class GroupMapThresholds:
    """How feature groups are kept and matched (Xu et al.). The tuples are by ground, plane, line, point."""

    stride: float = 1.5  # metres of travel between the sweeps that are kept
    first_sweeps: int = 2  # kept regardless, so that a rig at rest has a map
    radius: float = 60.0  # metres around the sensor
    memory: float = 100.0  # metres of travel, after which a feature has drifted too far
    cell: float = 0.5  # metres between the kept features
    reach: float = 1.2  # metres within which a match is sought
    search_widths: float = 2.0  # added to that while the pose is uncertain
    stale_rotation: float = 0.03  # radians by which a sweep's rotation may differ from the one that deskewed it
    most_selections: int = 3  # for one sweep, which bounds the work
    merge_reach: tuple[float, ...] = (math.inf, 0.9, 0.8, 0.0)  # of two groups' radii, within which they merge
    merge_likeness: float = 0.95  # least cosine between their axes
    fitness_weights: tuple[int, ...] = (150, 250, 50, 50)  # fixed, since the count of features leaps between scans
    few_features: int = 15  # added to each count, so that a handful do not take a whole kind's weight
    score_variability: float = 0.25  # else a pose near the last kept sweep often scores better than the true one


@dataclass(frozen=True)
class SwingThresholds:
    """How the angular acceleration within a sweep is expected."""

    first_change: float = 0.5  # rad/s from sweep to sweep before any is seen, about that of a scanner in the hand
    smoothing: float = 0.1  # weight of the newest sweep: a swing lasts about ten
    least_bend: float = 0.002  # radians in mid-sweep, below which it is left out; 3 cm at 15 m


CURVATURE = CurvatureThresholds()
SALIENCY = SaliencyThresholds()
LINES = LineThresholds()
PATCHES = PatchThresholds()
SELECTION = SelectionThresholds()
GROUP_MAP = GroupMapThresholds()
SWING = SwingThresholds()

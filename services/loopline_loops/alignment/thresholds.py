"""The thresholds and tuning values of the aligners. A cell is `Submap.cell`, which follows the scene's scale."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CoarseAlignmentThresholds:
    """Holds the limits of alignment without an initial guess."""

    hypotheses: int = 3  # poses: the best is registered, and the others are its rivals in verification
    tolerance: float = 1.3  # cells: within which a correspondence is an inlier
    convincing_share: float = 0.04  # of the correspondences: with so many inliers by walls, the yaw search is skipped
    ground_tolerance: float = 0.15  # m: of the largest plane of a cloud in unknown attitude
    ground_draws: int = 400  # RANSAC draws: for that plane, whose normal may point anywhere
    sensor_height: float = 1.5  # m: about where a sensor is above the ground, if that is not known


@dataclass(frozen=True)
class KeypointThresholds:
    """Holds how keypoints are chosen, described and paired."""

    most_new: int = 500  # keypoints: of the new submap, which bounds the number of correspondences
    most_old: int = 2500  # keypoints: of the old submap, denser so that each new one has a counterpart
    partners: int = 4  # old keypoints: for each new one, since the most similar is often wrong
    least_points: int = 16  # points: a smaller cloud gives no correspondences
    spacing_exponent: float = 0.45  # of the excess of keypoints: on surfaces, their count goes with about spacing⁻²
    least_spacing_growth: float = 1.1  # ratio: for each round of downsampling, so that it ends soon
    radius: float = 9.0  # cells: of a spin image


@dataclass(frozen=True)
class PdsmThresholds:
    """Holds the limits of plane-driven submap matching."""

    most_walls: int = 7  # walls: of each submap; every pair of them is tried
    least_wall_points: int = 20  # points: needed for a wall
    wall_voxel: float = 3.0  # cells: the finest voxel in which wall normals are estimated
    wall_voxel_levels: int = 2  # levels: of that voxel map
    wall_voxel_capacity: int = 1 << 14  # voxels: the size of its table
    wall_spacing: float = 2.0  # cells: between the points that vote for walls
    most_wall_sigma: float = 0.15  # m: a point whose plane is less certain is on no wall
    most_wall_normal_z: float = 0.25  # a plane whose normal has a larger vertical part is no wall
    wall_seeds: int = 80  # points: about so many each propose a wall, which bounds the cost
    wall_distance: float = 0.5  # cells: from a wall, within which a point belongs to it
    least_wall_cosine: float = 0.9  # between the normals of a wall and of its points
    yaw_steps: int = 120  # steps: of 3 degrees, in the search without walls
    height_gap: float = 2.0  # tolerances: a correspondence whose heights differ by more does not vote on the yaw
    refined: int = 6  # hypotheses: those with the most votes are refined by least squares
    least_inliers: int = 3  # correspondences: needed to refine a hypothesis
    inlier_radii: tuple[float, ...] = (2.0, 1.4, 1.0)  # tolerances: shrink as the refinement converges
    distinct_translation: float = 2.0  # tolerances: hypotheses that are nearer are one
    distinct_rotation: float = 0.1  # rad: the same, in rotation


@dataclass(frozen=True)
class FineAlignmentThresholds:
    """Holds the parameters of point-to-plane registration, and of the information that it claims."""

    points: int = 2500  # points: of the new submap, which bounds the cost
    coarse_widths: tuple[float, ...] = (1.2, 0.4)  # cells: the errors that the first stages expect
    fine_widths: tuple[float, ...] = (0.03, 0.0)  # m: the errors that the last stages expect
    information_scale: float = 0.02  # ratio: points share the errors of their planes and of each submap's odometry
    least_rotation_sigma: float = 2e-4  # rad: no loop counts as more exact
    least_translation_sigma: float = 0.005  # m: no loop counts as more exact
    degenerate_rotation_sigma: float = 0.5  # rad: of a direction that nothing constrains
    degenerate_translation_sigma: float = 30.0  # m: of a direction that nothing constrains


@dataclass(frozen=True)
class IntensitySearchThresholds:
    """Holds the limits of the search by intensity along a degenerate direction."""

    most_offset: float = 3.0  # m: searched to each side of the geometric alignment
    steps: int = 61  # offsets: 0.1 m apart
    grid_capacity: int = 1 << 17  # cells: the size of the intensity grid's table
    least_fill: float = 0.5  # share: a point is compared only where the grid around it is filled so far
    least_correlation: float = 0.5  # a lower peak shows no common pattern
    peak_width: float = 1.0  # m: a maximum farther from the best one is a rival
    rival_share: float = 0.8  # of the best correlation: a higher rival makes the offset ambiguous
    sigma: float = 0.05  # m: claimed for the offset that is found


@dataclass(frozen=True)
class IterativeAlignmentThresholds:
    """Holds the parameters of the papers' aligners that need an initial guess."""

    points: int = 600  # points: of the new submap, which bounds the cost
    widths: tuple[float, ...] = (1.5, 1.5, 1.0, 0.7, 0.5, 0.3, 0.15, 0.05)  # m: the errors that the stages expect
    search_widths: float = 2.0  # widths: the part of the search radius that shrinks from stage to stage
    feature_search_radius: float = 1.0  # m: the fixed part of it for features; ICP uses one cell
    feature_cell: float = 1.5  # cells: the resolution at which features are found
    damping: float = 1e-3  # of the Hessian's diagonal: Levenberg-Marquardt damping
    icp_steps: int = 3  # iterations: for each width but the last
    least_icp_pairs: int = 10  # pairs: ICP stops with fewer
    metres_per_reflectance: float = 1.0  # m: weighs reflectance against position in the search for a partner
    ranking_points: int = 400  # points: of the short registration that ranks several results


@dataclass(frozen=True)
class GroupMatchingThresholds:
    """Holds the limits of the Hungarian matching of feature groups."""

    least_groups: int = 3  # groups: two propose a pose, and a third must support it
    most_cost: float = 2.0  # caps the cost of a pair that has no counterpart
    tolerance: float = 1.5  # m: between matched centres, at which a match's vote falls to zero
    most_rise: float = 0.5  # m: limits the vertical translation, which is taken from wrong matches too


@dataclass(frozen=True)
class MultiClassThresholds:
    """Holds which features of the new submap the multi-class ICP registers."""

    most_features: tuple[int, ...] = (150, 450, 150, 150)  # of ground, planes, lines and points, which bounds the cost
    poor_scene: int = 20  # groups: with fewer planes and lines, point features are used too, as in the paper


COARSE = CoarseAlignmentThresholds()
KEYPOINTS = KeypointThresholds()
PDSM = PdsmThresholds()
FINE = FineAlignmentThresholds()
INTENSITY_SEARCH = IntensitySearchThresholds()
ITERATIVE = IterativeAlignmentThresholds()
GROUP_MATCHING = GroupMatchingThresholds()
MULTI_CLASS = MultiClassThresholds()

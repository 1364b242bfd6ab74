"""The thresholds and tuning values of the pose graph."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class FactorThresholds:
    """Holds the noise models of the graph's factors."""

    loop_huber: float = 3.0  # sigmas: loops are checked first, and a redescending kernel would ignore the best ones
    gravity_sigma: float = 0.02  # rad: far more than one keyframe's error, because all of a street's share it
    gravity_sigma_factor: float = 20.0  # ratio: inflates the filter's sigma of `up`, so an unsettled one counts little
    four_dof_tilt_sigma: float = 1e-5  # rad: holds odometry's roll and pitch in a 4-DoF graph
    gnss_cauchy: float = 3.0  # sigmas: a fix farther off than this loses most of its weight
    height_sigma: float = 0.01  # m: any looser, and the solver finds the system singular
    height_free_sigma: float = 1e6  # m: leaves east and north to the fixes
    ground_span: int = 5  # keyframes: between the two ends of a ground factor
    ground_tilt_sigma: float = 0.008  # rad: as on rolling ground; any tighter, and hills bend the map
    ground_height_sigma: float = 0.04  # m: as on rolling ground too
    ground_free_information: float = 1e-6  # 1/rad² and 1/m²: keeps the information matrix positive definite
    same_ground_angle: float = math.radians(1.5)  # rad: planes that differ by more are two surfaces
    same_ground_height: float = 0.1  # m: planes that differ by more are two surfaces


@dataclass(frozen=True)
class PoseGraphThresholds:
    """Holds how a group of runs is anchored, and when the graph is solved in a batch."""

    fixed_sigma: float = 1e-4  # rad and m: fixes the gauge freedom
    free_tilt_sigma: float = 0.3  # rad: leaves roll and pitch to the gravity factors
    georeferenced_tilt_sigma: float = 0.03  # rad: with GNSS, the anchor only keeps the problem well posed
    georeferenced_yaw_sigma: float = 1.0  # rad: leaves the heading to the fixes
    georeferenced_translation_sigma: float = 100.0  # m: leaves the position to the fixes
    large_translation: float = 1.0  # m: an incremental update would not converge from a larger correction
    large_rotation: float = 0.3  # rad: an incremental update would not converge from a larger correction
    retry_every: int = 20  # keyframes: between attempts to solve again after a failure


@dataclass(frozen=True)
class LoopConsistencyThresholds:
    """Holds the limits of the loop consistency check."""

    loops_to_correct: int = 2  # loops: must agree on a large correction that drift can explain
    loops_to_join: int = 3  # loops: must agree to join two runs, where no odometry can contradict them
    loops_to_overrule: int = 4  # loops: must agree on a correction beyond the graph's own uncertainty
    history: int = 30  # loops: the newest that wait for support, and that the noise scale is estimated from
    comparable_within: int = 60  # keyframes: between two loops' ends, over which the graph is stiff enough to compare
    least_noise_samples: int = 5  # loops: until then, the covariance that loops claim is ignored
    noise_quantile: float = 0.25  # share: a low quantile, since drift and false loops inflate the other residuals
    most_travel_per_node: float = 2.0  # m: caps the travel that is inferred from the graph's covariance
    withdrawal_share: float = 0.5  # of the largest distance: a false loop raises the distances of true ones too


@dataclass(frozen=True)
class GnssThresholds:
    """Holds which GNSS fixes are used, and with what weight."""

    spacing: float = 0.9  # s: a receiver's errors are correlated over many seconds, so denser fixes add little
    sigma_factor: float = 1.5  # ratio: a receiver's errors exceed what it reports
    least_sigma: float = 0.05  # m: no fix counts as more exact than this
    most_sigma: float = 30.0  # m: a fix with a larger horizontal sigma is of no use
    no_altitude_sigma: float = 1e6  # m: even hours of fixes without an altitude then pull on no height
    outlier: float = 5.0  # sigmas: a fix farther off is taken for multipath
    residual_history: int = 7  # fixes: their median residual tells the graph's drift from multipath
    least_fixes: int = 6  # fixes: must agree before a map is georeferenced
    most_fixes: int = 300  # fixes: the newest that the first fit uses, which bounds its cost
    ransac_draws: int = 30  # pairs of fixes: each gives one hypothesis for the first fit
    expected_median: float = 1.5  # sigmas: about the median length of a three-dimensional Gaussian error
    known_yaw_sigma: float = math.radians(1.5)  # rad: at which the heading counts as known


@dataclass(frozen=True)
class RunLocalizerThresholds:
    """Holds when a localization-only run counts as localized, and as lost."""

    agreeing_matches: int = 2  # matches: needed to relocalize, so that one false match moves nothing
    misses_until_lost: int = 6  # searches: refused at the expected place since the last match
    agreement_translation: float = 0.5  # m: within which two matches agree
    agreement_drift: float = 0.02  # of the travel between two matches: added for the drift of odometry
    agreement_rotation: float = 0.04  # rad: within which two matches agree


@dataclass(frozen=True)
class SolverThresholds:
    """Holds the parameters of iSAM2 and of the batch solver."""

    nodes_per_pending: int = 400  # nodes: for each one that may wait, since an update costs more in a larger graph
    batch_iterations: int = 50  # iterations: bounds the time of a Levenberg-Marquardt solve
    relinearize_threshold: float = 0.05  # rad and m: iSAM2 relinearizes a pose that has moved more
    relinearize_skip: int = 10  # updates: between iSAM2's checks for relinearization


@dataclass(frozen=True)
class RefinementThresholds:
    """Holds the limits and weights of the plane bundle adjustment."""

    most_keyframes: int = 4000  # keyframes: memory and time grow with the count
    fetch_batch: int = 200  # clouds: bounds the memory of one read
    points_per_keyframe: int = 2000  # points: bounds the cost
    planes_per_keyframe: int = 25  # planes: bounds the cost
    most_range: float = 35.0  # m: for a ground vehicle; multiplied by the range scale
    least_points: int = 1000  # points: a smaller sample is not refined
    range_stride: int = 50  # points: a sparse sample is enough for the median range
    cells_per_range: float = 8.0  # ratio: the median range over the cell size, so that cells follow the scene's scale
    least_cell: float = 0.5  # m: the cell size indoors
    most_cell: float = 2.0  # m: the cell size in the open
    least_cell_points: int = 15  # points: needed to fit a cell's plane
    most_thickness: float = 0.08  # m: the sigma along the normal, above which a cell is no plane
    cell_per_width: float = 6.0  # ratio: the cell size over the least sigma within the plane, which excludes lines
    wall_rank_offset: float = 0.3  # added to |normal z| in the random ranking: lower values favour walls more
    held_out_stride: int = 3  # points: one in so many is left out of the adjustment, to judge it
    least_gain: float = 0.002  # share: by which the held-out points' planes must get thinner
    point_sigma: float = 0.1  # m: far more than the noise, because a keyframe's points share their errors
    residual_variance_factor: float = (
        4.0  # ratio: of the squared residual, added to a point's variance against outliers
    )
    rotation_information: float = 1e2  # 1/rad²: holds each pose weakly where the graph put it
    translation_information: float = 1e-1  # 1/m²: holds each pose weakly where the graph put it
    fixed_information: float = 1e10  # 1/m²: holds the first keyframe's position


@dataclass(frozen=True)
class PublicationThresholds:
    """Holds how often the graph's result is written, and which changes are worth writing."""

    least_rotation: float = 1e-5  # per entry of the rotation matrix: less is not worth writing
    least_translation: float = 5e-4  # m: less is not worth writing
    idle_wait: float = 0.2  # s: between reads of the store when nothing is pending
    longest_step: float = 1.0  # s: of adding keyframes, before publication and other maps get their turn
    interval_factor: float = 10.0  # ratio: to a publication's duration, which grows with the map
    niceness: int = 5  # on a shared host, odometry goes first


FACTORS = FactorThresholds()
POSE_GRAPH = PoseGraphThresholds()
CONSISTENCY = LoopConsistencyThresholds()
GNSS = GnssThresholds()
LOCALIZER = RunLocalizerThresholds()
SOLVER = SolverThresholds()
REFINEMENT = RefinementThresholds()
PUBLICATION = PublicationThresholds()

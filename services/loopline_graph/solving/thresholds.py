"""The thresholds of the graph's factors, of its solver and of refinement."""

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


@dataclass(frozen=True)
class GroundThresholds:
    """Holds which keyframes share their ground, and how much that counts."""

    shortest_span: int = 20  # keyframes: fewer cannot show how uneven the ground is
    longest_span: int = 80  # keyframes: over far fewer, odometry is surer than two planes are
    tilt_sigma: float = 0.0015  # rad: between two planes of one flat floor
    height_sigma: float = 0.015  # m: the same
    flat_scatter: float = 0.004  # rad: of the slope over the longest span; the filter's vertical wanders as much
    steepest_floor: float = 0.008  # rad: about the error of that vertical; on steeper ground all scatter is relief
    relief_factor: float = 3.5  # ratio: of an even bend's whole angle to its scatter
    gate: float = 3.0  # sigmas: a rise beyond it from one keyframe to the next is a real step
    highest_slip: float = 0.5  # m: a higher rise is real however unsure odometry is, as in a lift
    free_information: float = 1e-6  # 1/rad² and 1/m²: keeps the information matrix positive definite


@dataclass(frozen=True)
class AnchorThresholds:
    """Holds how a group's frame is fixed."""

    fixed_sigma: float = 1e-4  # rad and m: fixes the gauge freedom
    free_tilt_sigma: float = 0.3  # rad: leaves roll and pitch to the gravity factors
    georeferenced_tilt_sigma: float = 0.03  # rad: with GNSS, the anchor only keeps the problem well posed
    georeferenced_yaw_sigma: float = 1.0  # rad: leaves the heading to the fixes
    georeferenced_translation_sigma: float = 100.0  # m: leaves the position to the fixes


@dataclass(frozen=True)
class SolverThresholds:
    """Holds the solver's method, and when it stops."""

    factorization: str = "MULTIFRONTAL_QR"  # see solver.py
    most_iterations: int = 30  # iterations: bounds the time of a solve
    least_change: float = 1e-3  # of the cost, half a sum of squared sigmas: a smaller step ends a solve
    least_share: float = 1e-5  # of the cost: the same, for a large one


@dataclass(frozen=True)
class RefinementThresholds:
    """Holds the limits and weights of the plane bundle adjustment."""

    fetch_batch: int = 200  # clouds: bounds the memory of one read
    fitting_batch: int = 512  # cells: fitted at once, so that their points stay in the cache
    eliminating_batch: int = 128  # planes: eliminated at once; more are seen by more keyframes, fewer cost more calls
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
    fixed_information: float = 1e10  # 1/m²: holds the first keyframe's position, and the poses around a window


@dataclass(frozen=True)
class WindowThresholds:
    """Holds the size of the windows in which a map is refined."""

    whole_keyframes: int = 1200  # keyframes: a group up to this size is one window, since memory grows with the count
    window_keyframes: int = 300  # keyframes: that move in one window of a larger group
    most_halo: int = 200  # keyframes: around a window, which stay and so tie it to the rest
    halo: float = 20.0  # m: within which two keyframes share most of their planes
    loop_radius: float = 30.0  # m: from a new loop; elsewhere no two visits can disagree
    submap_radius: float = 80.0  # m: from a new loop, beyond which a submap reaches neither a window nor its halo


FACTORS = FactorThresholds()
GROUND = GroundThresholds()
ANCHOR = AnchorThresholds()
SOLVER = SolverThresholds()
REFINEMENT = RefinementThresholds()
WINDOWS = WindowThresholds()

"""The thresholds of the compiled loops. They are named tuples, which numba compiles in as constants."""

from typing import NamedTuple


class HashingThresholds(NamedTuple):
    """Sets the sizes and the look-ahead of the spatial hashes."""

    prefetch_distance: int = 20  # points: how far ahead a loop asks for memory, so that it need not wait for it
    bits_per_point: int = 32  # bits of the downsampling table: so many that under 2 % of cells collide
    least_hash_bits: int = 12  # bits of a downsampling hash: the smallest table, for very small clouds


HASHING = HashingThresholds()


class VoxelThresholds(NamedTuple):
    """Decides when a voxel holds a plane, and how uncertain that plane is."""

    finest_size: float = 0.125  # metres: a voxel's side at level 0; each level doubles it
    level_offset: float = 0.37  # voxels per level: a wall on one level's boundary is then not on the next one's
    fewest_points: int = 5  # points: a plane takes three, and the rest estimate its variance
    most_points: int = 500  # points: then a voxel is frozen, so that a parked rig cannot drag its own map along
    refit_growth: float = 1.3  # ratio of counts: a plane is refitted only after this growth, to save time
    flatness: float = 3.0  # middle eigenvalue over the smallest: below it, the points are no surface
    least_width: float = 0.04  # metres, sigma across a plane's narrow side: less may be one scan line and its noise
    least_width_share: float = 0.08  # voxels: the same limit, for large voxels
    surface_noise: float = 0.015  # metres: no plane is trusted beyond this sigma
    small_sample_points: int = 4  # points: the variance grows by this over the count, as few points fit too well
    good_enough_sigma: float = 0.03  # metres: a match this certain is not looked up in finer voxels, to save time


VOXELS = VoxelThresholds()


class PlaneResidualThresholds(NamedTuple):
    """Sets the noise model and the robust kernel of point-to-plane residuals."""

    angular_noise: float = 0.001  # radians: the sigma of a beam's direction, which makes far points count less
    kernel_width: float = 6.0  # variances: a squared residual this large has a quarter of the full weight
    pose_variance_share: float = 0.1  # share: while the pose is far off many matches are wrong, so each counts less


PLANE_RESIDUAL = PlaneResidualThresholds()


class IntensityKernelThresholds(NamedTuple):
    """Sets the weights of the intensity grid's cells and of intensity residuals."""

    most_weight: float = 30.0  # points: then a cell is frozen, so that it cannot follow a drifting pose
    half_confidence_weight: float = 0.3  # points: a cell with this much counts half, as its mean is still noisy
    cauchy_width: float = 9.0  # variances: a residual of three sigmas has half the weight
    half_weight_squared_range: float = 400.0  # square metres: a point at 20 m has half the weight of a near one


INTENSITY_KERNEL = IntensityKernelThresholds()

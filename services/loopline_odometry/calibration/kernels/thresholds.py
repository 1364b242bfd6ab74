"""The tuning that is compiled into these kernels. It lies beside them so that a change recompiles them."""

from typing import NamedTuple


class BeamModelThresholds(NamedTuple):
    """How many harmonics the beam model has, and how its residuals are weighted."""

    harmonics: int = 12  # a LiDAR has mostly the first two, but one that is left out passes for lower ones
    sectors: int = 1024  # of azimuth, each with one value of the harmonics; an error of 0.3 degrees steps by 0.002
    grazing: float = 0.01  # cosine of incidence, below which a ray does not say where it meets a plane
    angular_noise: float = 0.0005  # radians: the sigma of a beam's direction once it is calibrated
    kernel_width: float = 6.0  # variances: a squared residual this large has a quarter of the full weight


class SharedPlaneThresholds(NamedTuple):
    """When a voxel of several sweeps holds a plane to calibrate by."""

    fewest_points: int = 8  # a plane takes three, and the rest must show that it is one
    flatness: float = 10.0  # middle eigenvalue over the smallest; corners and trunks look different from each side
    thickest: float = 0.08  # metres of sigma; foliage is thicker, and walls seen by badly aimed beams are not


BEAM_MODEL = BeamModelThresholds()
SHARED_PLANES = SharedPlaneThresholds()

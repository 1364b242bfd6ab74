"""The thresholds of registration, of its fitness and of its degeneracy test."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DegeneracyThresholds:
    """Decides which directions are weak, and which of those are degenerate."""

    weak_share: float = 0.03  # of the strongest direction's information: less may come from noisy normals alone
    rotation_factor: float = 0.1  # times weak_share, for rotations: their information also varies with range
    degenerate_share: float = 0.004  # of the strongest direction's information: less, after projection, is none
    translation_cosine: float = 0.3  # cosine of a row to a weak direction: below it, the row only glances along it
    rotation_cosine: float = 0.15  # cosine: the same limit, for a weak axis of rotation


DEGENERACY = DegeneracyThresholds()


@dataclass(frozen=True)
class FitnessThresholds:
    """Regularizes the measures of fitness."""

    prior_points: float = 3.0  # points in each direction: one that nothing faces then neither agrees nor disagrees


FITNESS = FitnessThresholds()


@dataclass(frozen=True)
class IcpThresholds:
    """Sets the damping and the convergence test of rigid registration."""

    rotation_damping: float = 10.0  # square metres per square radian: keeps an unconstrained rotation at its guess
    translation_damping: float = 0.1  # points: keeps an unconstrained translation at its guess
    least_damping_width: float = 0.05  # metres: damping is divided by the squared width, which may be 0
    typical_range: float = 10.0  # metres: converts a step's rotation to the motion of a point
    converged_share: float = 0.1  # of a stage's width: a smaller step ends the stage
    converged_step: float = 2e-3  # metres: added to that, so that a stage of width 0 can end too


ICP = IcpThresholds()


@dataclass(frozen=True)
class FeatureMatchThresholds:
    """Decides whether a point's nearest neighbours form a line or a plane."""

    neighbours: int = 5  # points: as in LOAM
    line_ratio: float = 5.0  # largest eigenvalue over the middle one: below it, the neighbours are no line
    least_line_sigma: float = 0.1  # metres along the line: a shorter one has no reliable direction
    line_variance_factor: float = 2.0  # times the middle eigenvalue: five points understate their scatter
    line_noise: float = 0.05  # metres: no line is trusted beyond this sigma
    plane_ratio: float = 8.0  # middle eigenvalue over the smallest: below it, the neighbours are no plane
    least_plane_sigma: float = 0.05  # metres across the plane: a narrower one has no reliable normal
    plane_variance_factor: float = 3.0  # times the smallest eigenvalue: five points understate their scatter
    plane_noise: float = 0.025  # metres: no plane is trusted beyond this sigma


FEATURE_MATCH = FeatureMatchThresholds()

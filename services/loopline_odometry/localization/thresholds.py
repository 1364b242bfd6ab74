"""The tuning of localization in a prior map. That of the search is in finding/thresholds.py."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class PriorMapThresholds:
    """How much of the map is in memory."""

    capacity: int = 1 << 19  # planes, and as many blocks, which is 46 MB; it grows only if one view needs more
    most_load: float = 0.4  # share of the slots in use, beyond which buckets of the hash begin to overflow


@dataclass(frozen=True)
class MatchingThresholds:
    """How a scan updates map_from_odom, and when it counts as a match."""

    points: int = 1000  # of a scan, which keeps the match to a third of odometry's cost
    most_iterations: int = 6  # only a pose that is far off takes more than one
    converged_step: float = 0.02  # metres: a smaller step changes too few matches to look them up again
    typical_range: float = 10.0  # metres, which turns a rotation into the motion of a point
    widest_search: float = 0.5  # metres: half of what the largest voxel can pull in
    residual_weight: float = 0.1  # points share the errors of their planes, and so does the next scan
    least_share: float = 0.15  # of the points, which lie on planes of the map
    least_fit: float = 0.45  # of the matched points, which lie on their planes, in the worst direction
    least_upright: float = 15.0  # points that agree in some horizontal direction, since ground fits anywhere


@dataclass(frozen=True)
class PoseNoiseThresholds:
    """How uncertain the pose is said to be, as sigmas."""

    scan_translation: float = 0.003  # metres for each scan: odometry's jitter against its own map
    scan_rotation: float = 2e-4  # radians, the same
    translation_drift: float = 0.01  # of the metres since the last match: that of real, uncalibrated sensors
    rotation_drift: float = 1e-4  # radians for each of those metres
    map_translation: float = 0.015  # metres by which the map itself is locally wrong, which no match can show
    map_share_of_range: float = 0.002  # metres more for each metre of the scan's median range
    map_rotation: float = math.radians(0.15)  # the same, for rotation


@dataclass(frozen=True)
class StatusThresholds:
    """When a robot stops saying that it is localized, and when it looks for itself again."""

    most_sigma: float = 0.5  # metres in the worst direction: more is of no use to drive by
    most_unmatched: float = 30.0  # metres of dead reckoning, which bridge a lorry or a new building
    passed_without_match: float = 0.3  # share of beams through the map's surfaces; real hedges gave up to 0.24
    passed_despite_match: float = 0.5  # the same, for a scan that matches: more than a yard that was cleared
    most_contradicted: float = 2.0  # seconds for which that may last
    jump_share: float = 0.2  # of the last scan's agreeing upright points; a real corner left 0.46, being carried 0.04
    hidden_range_share: float = 0.5  # of the last scan's median range, below which something near hides the map
    hidden_range: float = 5.0  # metres, within which it must be to hide so much
    least_explained: float = 0.45  # share of the upright points, for a match that no prediction vouches for
    doubt_after: int = 3  # scans in a row without a match, after which it searches too
    longest_gap: float = 1.5  # seconds without a scan, in which it may have been carried anywhere
    check_distance: float = 3.0  # metres between comparisons of a whole scan with the map
    check_seconds: tuple[float, float] = (0.8, 3.0)  # the least and the most between them
    slew_speed: float = 0.05  # m/s at which the pose follows a map that has moved: a controller does not notice
    most_slew: float = 1.0  # metres: a map that moved farther has another frame, and following slowly would be wrong
    most_problems: int = 100  # lost stretches that a run lists; later ones are joined to the last
    swap_sigma: float = 0.2  # metres by which a new version may differ from what its anchors say


@dataclass(frozen=True)
class ComparisonThresholds:
    """Which points are compared with the map, and when the map explains one."""

    spacing: float = 0.03  # of the median range, to which upright points are downsampled
    spacings: tuple[float, float] = (0.2, 1.0)  # metres: the least and the most of that
    reach_share: float = 0.75  # of the map's reach, beyond which its points are too sparse to explain a scan
    most_points: int = 1500  # bounds the cost
    checked_points: int = 400  # while it is localized, which gives a share to within 0.025
    on_plane: float = 0.08  # metres from a plane, within which a point lies on it
    on_plane_per_metre: float = 0.004  # metres more for each metre of range
    fewest_points: int = 40  # upright ones; fewer show nothing


@dataclass(frozen=True)
class ChangeThresholds:
    """When a place counts as changed, so that a cloud of it is uploaded."""

    least_share: float = 0.3  # of the upright points, not in the map or seen through it; traffic mostly gives less
    least_checks: int = 2  # in a row, so that one passing lorry is no change
    cell: float = 5.0  # metres: the side of a place, which is reported once
    most_remembered: int = 20_000  # places: 100 km of road, in 3 MB


@dataclass(frozen=True)
class LastPoseThresholds:
    """When the last pose is written again. A parked robot must not wear its disk."""

    least_metres: float = 0.05  # well within what counts as not having been moved
    least_radians: float = math.radians(0.5)  # the same
    seconds: float = 1.0  # between writes


PRIOR_MAP = PriorMapThresholds()
MATCHING = MatchingThresholds()
POSE_NOISE = PoseNoiseThresholds()
STATUS = StatusThresholds()
COMPARISON = ComparisonThresholds()
CHANGES = ChangeThresholds()
LAST_POSE = LastPoseThresholds()

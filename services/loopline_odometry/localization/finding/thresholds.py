"""The tuning of the search for a robot's place in the map."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class SearchThresholds:
    """How many candidates each stage of a search passes on, and what it costs."""

    batch: int = 8192  # places that are scored at once: bounds the memory
    fewest_candidates: int = 32  # that are tried however poorly they score; on real data the right one comes first
    most_candidates: int = 2000  # with more that score alike, the search is incomplete
    score_shares: tuple[float, ...] = (0.75, 0.7, 0.7)  # of each scale's best score, from which a place is a candidate
    hit_spacing: float = 0.8  # metres between the points that are counted, so that near walls do not outvote the rest
    hit_points: int = 200  # that are counted at each trial pose
    yaw_steps: tuple[float, ...] = (0.0, -0.25, 0.25, -0.5, 0.5)  # sectors from a descriptor's yaw
    near_weight: int = 2  # of a point near the map against one on it, when the best trial pose is chosen
    height_steps: int = 8  # cubes above and below a place's height, for a sensor that is mounted otherwise
    fewest_poses: int = 4  # that are registered, however few hits they have
    most_poses: int = 300  # with more that have about as many hits, the search is incomplete
    hit_share: float = 0.88  # of the most hits, from which a pose is registered
    registered_points: int = 500  # of the view, and as many of the newest scan
    tilt_sigma: float = math.radians(2)  # of odometry's vertical, which without an IMU comes from the scene
    same_metres: float = 0.2  # within which two poses are one; a pose that is off by a pillar's width is another
    same_radians: float = math.radians(2)  # the same
    # Work is counted and not timed, so that a recording always gives the same poses. A unit is about a millisecond.
    work_per_scan: float = 40.0  # units: leaves a 10 Hz sensor time for odometry
    places_per_unit: int = 500
    candidate_work: float = 0.8  # units
    pose_work: float = 3.0  # units
    comparison_work: float = 1.5  # units


@dataclass(frozen=True)
class HypothesisThresholds:
    """When one hypothesis wins over the others."""

    most: int = 32  # that are followed at once; with more, it waits for a view that is less ambiguous
    least_kept: float = 0.45  # share of the view that a hypothesis must explain to be followed
    least_claimed: float = 0.6  # and to be claimed; wrong places gave up to 0.21 outdoors, 0.5 indoors
    most_passed: float = 0.3  # share of beams through the map's surfaces, for a claim; real hedges gave up to 0.24
    most_sigma: float = 0.15  # metres in the worst direction, for a claim: the scene must fix the position
    least_matches: int = 2  # scans in a row, for a claim
    winning_points: int = 12  # that one explains and its rival does not: a piece of furniture, and no passer-by
    winning_share: float = 0.015  # of the view, at least
    winning_ratio: float = 3.0  # times as many as the rival alone explains
    same_place: tuple[float, float] = (1.0, 0.2)  # metres and radians: less than between two doors
    look_alike_share: float = 0.4  # of what a look-alike leaves unexplained, the most that a claim without a prior may
    always_unexplained: float = 0.015  # share of the view that may be so all the same: the map's own holes
    look_alike: float = (
        0.75  # share that another place explains, from which a claim takes time unless the fit is that good
    )
    least_lead: float = 0.1  # share more than a rival that explains less; on a real road, 0.73 stood against 0.51
    proving_metres: float = 12.0  # for which it must then have stood out: two rooms, or two doors
    view_scans: int = 6  # that are joined, so that what was just passed still counts
    view_spacing: float = 1.0  # metres between them
    per_scan: int = 4  # that are matched and compared; with more, all wait some scans and go on by odometry
    least_unrivalled: float = 0.9  # share explained, from which one inside a prior need not wait for the whole search
    first_pause: float = 0.3  # seconds after a search that decided nothing
    longest_pause: float = 2.5  # seconds, to which that doubles


@dataclass(frozen=True)
class PosePriorThresholds:
    """How far from a pose prior the robot may be."""

    sigmas: float = 3.0  # of a stated accuracy
    hint_radius: float = 10.0  # metres: what `map.hint` asks of the user
    fix_margin: float = 10.0  # metres beyond a fix's own accuracy, for multipath and the map's georeference
    fix_veto: float = 100.0  # metres beyond that, from which a place is refused however well it fits
    fix_seconds: float = 3.0  # for which a fix counts
    most_waiting_fixes: int = 1000  # covers the opening that a recording holds back
    parked_sigma: float = 0.1  # metres from its last pose: a robot that is farther off was moved, perhaps anywhere
    parked_heading_sigma: float = math.radians(1)  # the same
    drift_share: float = 0.03  # of the metres travelled since, by which a prior widens
    given_seconds: float = 60.0  # for which a given pose counts


SEARCH = SearchThresholds()
HYPOTHESES = HypothesisThresholds()
POSE_PRIORS = PosePriorThresholds()

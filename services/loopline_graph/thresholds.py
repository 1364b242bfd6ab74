"""The thresholds and tuning values of the pose graph."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class ScheduleThresholds:
    """Holds when the graph is solved, and how much of it."""

    whole_share: float = 0.25  # of a group: when it has gained this, it is solved whole; so the cost a submap is fixed
    trailing_every: int = 4  # submaps: between solves of a run's newest part, if only gravity has a say
    trailing_margin: int = 30  # submaps: some 450 m, over which gravity and GNSS bend a run
    cycle_margin: int = 60  # submaps: around a cycle that a loop closes, which give way too
    final_margin: int = 400  # submaps: around those of a run that has ended; a smaller map is solved whole
    short_cycle: int = 8  # submaps: a loop that closes a longer cycle is spread over all of it at once
    small_translation: float = 0.05  # m: a smaller correction waits until its submap is complete
    small_rotation: float = 0.003  # rad: the same
    large_translation: float = 1.0  # m: a larger correction may expose earlier loops as false
    large_rotation: float = 0.3  # rad: the same; and the solver does not converge from a larger tilt


@dataclass(frozen=True)
class LoopConsistencyThresholds:
    """Holds the limits of the loop consistency check."""

    loops_to_correct: int = 2  # loops: must agree on a large correction that drift can explain
    loops_to_join: int = 3  # loops: must agree to join two runs, where no odometry can contradict them
    loops_to_overrule: int = 4  # loops: must agree on a correction beyond the graph's own uncertainty
    history: int = 30  # loops: the newest of a run that wait for support; the noise scale is from as many
    comparable_within: int = 60  # keyframes: between two loops' ends, over which the graph is stiff enough to compare
    comparable_distance: float = 90.0  # m: the same, between keyframes of two runs that are already joined
    sequence_loops: int = 6  # loops: must agree on a correction beyond the drift gate
    sequence_travel: float = 25.0  # m: that those span, so that their submaps are not all the same points
    sequence_share: float = 0.8  # of the loops along that span: with more that disagree, the place is not unique
    least_learning_travel: float = 200.0  # m: over less, a loop's own noise hides the drift
    usual_distance: float = 2.0  # sigmas: at which a loop should lie, when its drift is in one or two directions
    drift_history: int = 20  # long loops: the newest, from which a run's drift is learnt
    least_noise_samples: int = 5  # loops: until then, the covariance that loops claim is ignored
    noise_quantile: float = 0.25  # share: a low quantile, since drift and false loops inflate the other residuals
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
    most_unmatched: float = 30.0  # m: since the last match; off the map there is no candidate to miss
    misses_until_lost: int = 6  # searches: refused at the expected place since the last match


@dataclass(frozen=True)
class GraphServiceThresholds:
    """Holds the pace of the service."""

    queued_keyframes: int = 256  # keyframes: read ahead of the graph, which bounds the memory of a backlog
    idle_wait: float = 0.2  # s: between reads of the store, so that a fast replay's keyframes come in batches
    search_wait: float = 0.05  # s: the same while an edition is due, and only searches are missing for it
    longest_step: float = 1.0  # s: of adding keyframes, before publication and other maps get their turn
    interval_factor: float = 10.0  # ratio: the time between publications over that of making one
    niceness: int = 5  # on a shared host, odometry goes first


SCHEDULE = ScheduleThresholds()
CONSISTENCY = LoopConsistencyThresholds()
GNSS = GnssThresholds()
LOCALIZER = RunLocalizerThresholds()
SERVICE = GraphServiceThresholds()

"""The thresholds of a map's upkeep."""

from dataclasses import dataclass

from loopline_shared.geometry.time import SECOND


@dataclass(frozen=True)
class PruningThresholds:
    """Holds when a keyframe is redundant. Distances are for a ground vehicle, and multiplied by the range scale."""

    same_place: float = 2.0  # m: between keyframes that see the same; less than between two lanes
    same_place_steps: float = 0.7  # of the distance between a run's keyframes, if that is more
    pass_travel: float = 25.0  # m: of travel between two keyframes of one run at one place, which makes them two passes
    pass_time: int = 60 * SECOND  # ns: the same, in time, for a parked robot
    own_passes: int = 3  # passes: the newest that a run keeps of its own, so that a survey keeps its density
    reference_spacing: float = 4.0  # m: between the old keyframes that stay as a reference; a third of them
    reference_change: float = 0.15  # share of a keyframe's points: if more have gone, it is no reference any more
    newest_kept: int = 64  # keyframes: of a run that goes on, which detectors and the labeller still need


@dataclass(frozen=True)
class CoverageThresholds:
    """Holds when newer keyframes show all that an older one does."""

    most_range: float = 30.0  # m: farther points are better seen from elsewhere; multiplied by the range scale
    cell: float = 1.0  # m: more than a 16-beam LiDAR's gaps, once several keyframes are joined; multiplied likewise
    points: int = 1500  # points: of the older keyframe, which bounds the cost
    most_viewers: int = 16  # keyframes: that are joined for one submap
    margin: float = 0.3  # m: that a beam must go past a point
    negligible_share: float = 0.1  # of its points: if fewer are not covered, it does not matter why
    least_share: float = 0.8  # of its points: covered or seen through; a narrow field that faces away covers far less
    least_density: float = 0.5  # of its number of points: a much sparser sensor replaces nothing


@dataclass(frozen=True)
class JudgingThresholds:
    """Holds how a stretch is judged whose robot has given no verdict on it, and which runs correct the map."""

    most_untracked: float = 0.01  # share of its scans: degenerate or coasting
    windows: int = 12  # of the map's checks in one round: bounds their cost
    visit_radius: float = 25.0  # m: within which a run sees what older keyframes saw; multiplied by the range scale
    visit_stride: int = 10  # keyframes: a sparse sample is enough to tell that a run came by


@dataclass(frozen=True)
class HistoryThresholds:
    """Holds how pruned keyframes' scans are stored."""

    stretch_keyframes: int = 32  # of a run's keyframes: some 50 m, which then move with the map as one rigid piece


@dataclass(frozen=True)
class ReportedChangeThresholds:
    """Holds how many clouds of changed places are kept."""

    place: float = 5.0  # m: one cloud is kept of each cell of this size
    most: int = 1000  # clouds: 30 MB; the oldest go first


PRUNING = PruningThresholds()
COVERAGE = CoverageThresholds()
JUDGING = JudgingThresholds()
HISTORY = HistoryThresholds()
REPORTED_CHANGES = ReportedChangeThresholds()

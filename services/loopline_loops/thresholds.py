"""The thresholds of the loop search. Those of place recognition and alignment are in their own folders."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class SubmapThresholds:
    """Holds the extent and the resolution of submaps."""

    keyframes_behind: int = 4  # keyframes: before the new one; later ones would make the result depend on timing
    keyframes_around: int = 5  # keyframes: on each side of an old one
    thinned_around: int = 10  # keyframes: the same, where pruning has left fewer than half of them
    radius: float = 70.0  # m: for a ground vehicle; multiplied by the range scale
    range_stride: int = 20  # points: a sparse sample is enough for the median range
    open_scene_range: float = 6.0  # m: the median range that separates a street from a room or a corridor
    spacings_per_range: float = 50.0  # ratio: the median range over the spacing to which points are downsampled
    least_spacing: float = 0.1  # m: the spacing indoors
    most_spacing: float = 0.35  # m: the spacing in the open
    cells_per_range: float = 25.0  # ratio: the median range over the cell size, so that cells follow the scene's scale
    least_cell: float = 0.2  # m: the cell size indoors
    street_cell: float = 0.7  # m: the coarsest detail for a ground vehicle
    aerial_cell: float = 0.23  # m per unit of range scale: half a degree, as far points lie apart
    most_cell: float = 2.0  # m: the voxel map has no level for more
    voxel_levels: int = 4  # levels: of the voxel map, for registration from coarse to fine
    least_voxel_spacings: float = 1.6  # spacings: in smaller voxels, hardly one in 200 has the points for a plane
    voxel_capacity: int = 1 << 16  # voxels: the size of the voxel map's table
    ground_cell: float = 2.0  # m: of the horizontal grid whose lowest points count as ground
    ground_half_cells: int = 64  # cells: from that grid's centre to its edge; multiplied by the range scale
    above_ground: float = 0.4  # m: above its cell's lowest point, from which a point counts as upright
    free_space_bin: float = 3.0  # degrees: wider than the 2 degrees between the beams of a 16-beam LiDAR
    least_baseline: float = 0.3  # m: a shorter horizontal motion gives no direction of travel


@dataclass(frozen=True)
class CandidateThresholds:
    """Holds which keyframes are searched, and which earlier ones may be proposed for them."""

    keyframe_stride: int = 2  # keyframes: neighbouring submaps overlap so much that every other one is enough
    dense_start: int = 10  # keyframes: up to this rank all are searched against other runs, to join a run early
    same_place: float = 10.0  # m: between two keyframes that a descriptor may still match
    prior_slack: float = 0.1  # descriptor distance: extra for a place that odometry allows, as a tilted sensor needs
    spare_proposals: int = 24  # proposals: make up for the index's results that the search must discard
    gate_radius: float = 60.0  # m: the adaptive gate of Pan et al. at a run's start
    gate_keyframes_per_metre: float = 100.0  # keyframes: for each metre by which that gate widens


@dataclass(frozen=True)
class CorrectionThresholds:
    """Holds when a run's own loops correct its pose for the search by radius."""

    lag: int = 16  # keyframes: the newest, whose loops are not used, so that replicas can search them side by side
    agreeing_loops: int = 4  # loops: as many as overrule the graph, so that false ones cannot breed enough for that
    window: int = 30  # keyframes: within which those lie
    trusted_travel: float = 120.0  # m: from the loops at both ends, beyond which the pose is a guess and not a prior
    kept_nodes: int = 128  # nodes: before an edition, whose loops still count, so that it interrupts no sequence


@dataclass(frozen=True)
class RelocalizerThresholds:
    """Holds the limits of the search for a localization-only run."""

    prior_travel: float = 60.0  # m: of odometry, whose drift the pose prior allows for since the last match
    hint_radius: float = 12.0  # m: `map.hint` is asked to be within some 10 m of the start


@dataclass(frozen=True)
class VerificationThresholds:
    """Holds the limits of loop verification. The strict ones apply where no pose prior can contradict a loop."""

    sample: int = 2000  # points: of each submap's upright ones, which bounds the cost
    least_upright: int = 100  # points: a submap with fewer is refused
    strict_overlap_divisor: float = 5.0  # ratio: the strict overlap adds the share 1 - `loops.min_overlap` over this
    least_fit: float = 0.45  # share: of the matched points on their planes, in the worst direction
    strict_least_fit: float = 0.55  # share: the same, without a pose prior
    most_conflicts: float = 0.12  # share: of the static upright points that the other visit saw through
    strict_most_conflicts: float = 0.06  # share: the same, without a pose prior
    conflict_prior: int = 10  # points: added to those judged, so that a handful cannot give a large share
    degenerate_sigma: float = 0.7  # m: a pose prior this certain may stand in for a degenerate direction
    confirmed_translation: float = 0.7  # m: this near to the pose prior, an alignment needs no ambiguity test
    confirmed_rotation: float = math.radians(2)  # rad: the same, in rotation
    rival_share: float = 0.9  # of the alignment's score: a rival pose that scores more makes it ambiguous
    strict_rival_share: float = 0.8  # of the alignment's score: the same, without a pose prior
    rival_points: int = 666  # points: a third of the sample, as many rivals are registered
    rival_offsets: tuple[float, ...] = (1.5, -1.5, 3.0, -3.0, 4.5, -4.5, 6.0, -6.0)  # m: to find repeated structure
    weak_direction_share: float = 0.25  # of the second eigenvalue: a weaker direction is searched for rivals
    distinct_translation: float = 0.7  # m: a rival that ends nearer has converged to the same pose
    distinct_rotation: float = 0.05  # rad: the same, in rotation


@dataclass(frozen=True)
class DetectorServiceThresholds:
    """Holds the timing of the loop detector's service."""

    queue_wait: float = 0.1  # s: for a keyframe, before the service checks whether to stop
    read_ahead: int = 64  # keyframes: read at once from a backlog, since each read is a round trip
    clouds_ahead: int = 8  # clouds: the same; another replica may search the later ones, so not many
    niceness: int = 10  # a loop can wait; on a shared host, odometry cannot


SUBMAP = SubmapThresholds()
CANDIDATES = CandidateThresholds()
CORRECTION = CorrectionThresholds()
RELOCALIZER = RelocalizerThresholds()
VERIFICATION = VerificationThresholds()
SERVICE = DetectorServiceThresholds()

"""The thresholds and tuning values of place recognition.

Maps store descriptors, so a change to how one is computed needs a new `revision` of its recogniser.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class PlaceSearchThresholds:
    """Holds the limits of the search for earlier keyframes, by descriptor and by position."""

    index_slack: float = 1.5  # share: a proposed key may be this much farther than the nearest, which is far faster
    smallest_tree: int = 128  # vectors: fewer are searched without a tree
    index_batch: int = 500  # descriptors: bounds the memory of one read
    kept_descriptors: int = 1000  # descriptors: of 6 kB each, the last used, which then need no round trip
    proposals: int = 8  # keyframes: from the index, for each viewpoint
    finalists: int = 3  # places: the best is aligned, and the others are its rivals
    same_visit: float = 5.0  # m: of travel, within which two matches are one place
    sequence_steps: tuple[int, ...] = (3, 6)  # keyframes: before a match, which are compared too
    sequence_speeds: tuple[float, ...] = (1.0, -1.0, 0.7, -0.7, 1.4, -1.4)  # ratio: old to new; negative is reversed
    most_sequence_penalty: float = 0.05  # descriptor distance: at a crossing, only the place itself is shared
    height_weight: float = 3.0  # ratio: in the search by radius, so that the floor below is not the nearest place


@dataclass(frozen=True)
class SequenceThresholds:
    """Holds the limits of the search for sequences, which `loops.sequence: search` selects."""

    length: int = 5  # keyframes: in the query sequence, which is K in Chen et al.
    stride: int = 2  # keyframes: between those, as neighbouring submaps are mostly the same points
    velocities: tuple[float, ...] = (1.0, -1.0, 0.75, -0.75, 1.3, -1.3)  # ratio: old travel to new; negative is back
    proposing_stride: int = 2  # every so many keyframes of the query ask the index, since each costs a search
    proposals: int = 24  # keyframes: from the index; enough to reach beyond the best place, for the uniqueness test
    reach: int = 40  # keyframes: on each side of a proposed one, among which a trajectory runs
    most_gap: float = 2.0  # m: of travel between a trajectory and the old keyframe that stands for it
    most_penalty: float = 0.2  # of the recogniser's largest distance: by which a cell can be worse than the end
    window: float = 15.0  # m: round the best match, within which a good score is no rival
    most_score_ratio: float = 0.95  # ratio: of the best score to the rival's, from which the match is refused


@dataclass(frozen=True)
class ScanContextThresholds:
    """Holds the geometry of the scan contexts, and the distances that are worth an alignment."""

    hisc_most_distance: float = 0.45  # mean cosine distance: a less similar place is not aligned
    sc_isc_most_distance: float = 0.4  # mean cosine distance: the same, for the two images of sc-isc
    viewpoints: tuple[float, ...] = (0.0, -2.5, 2.5, -5.0, 5.0)  # m: sideways; a polar image changes with the lane
    indoor_viewpoint_scale: float = 0.2  # ratio: rooms and corridors leave less room to the side
    open_radius: float = 60.0  # m: of the image in a street; multiplied by the zoom
    indoor_radius: float = 20.0  # m: of the image in a room or a corridor
    zoom_steps: tuple[float, ...] = (2.3, 6.0)  # range scale: doubles the image at about 65 and 165 m of height
    spacing: float = 1.5  # submap cells: to which the points are downsampled
    floor_radius: float = 12.0  # m: the half side of the square in which the floor is found; multiplied by the zoom
    floor_rank_divisor: int = 10  # the floor is the height below which one in so many of those points lie
    floor_value: float = 0.3  # m: added to every height, so that bare ground differs from an empty bin
    reflectance_weight: float = 30.0  # m: of the usual surface; the cosine must depend more on paint than on the lane
    contrast: float = 1.25  # power of the reflectance; more tells paint apart better, and loses revisits to the side
    most_brightness: float = 4.5  # times the usual surface's, so that one road sign does not fill its column
    weighted_bytes_per_metre: float = 1.6  # the brightest surface at a height of 24 m still fits into a byte


@dataclass(frozen=True)
class GroupPairThresholds:
    """Holds the parameters of the descriptor of feature group pairs."""

    most_distance: float = 0.9  # a less similar place is not aligned
    radius: float = 35.0  # m: for a ground vehicle; multiplied by the range scale
    open_cell: float = 0.6  # m: the resolution of features in a street
    indoor_cell: float = 0.3  # m: the same, in a room or a corridor
    groups_per_kind: int = 14  # groups: the largest planes, and as many lines; the pairs grow with the square
    least_group_size: int = 4  # points: smaller groups are left out
    sensor_height: float = 1.5  # m: assumed if no ground is found
    ground_size_weight: float = 0.05  # per octave: in the cost of two pairs
    size_weight: float = 0.4  # per octave: of a group's size
    height_weight: float = 0.7  # per metre: of a group's height
    distance_weight: float = 1.0  # per metre: of the distance between the groups
    cosine_weight: float = 4.0  # of the cosines between the groups' axes and the ground's normal
    most_cost: float = 3.0  # caps the cost of a pair that has no counterpart
    cost_per_distance: float = 2.0  # ratio: scales the mean cost to a descriptor distance
    key_line_cosine: int = 128  # byte: a group whose axis is more vertical than this counts as a line in the key
    key_first_bin: int = 10  # byte of distance: the centre of the key's first bin
    key_bin_end: int = 200  # byte of distance: the bins' centres end below this
    key_bin_step: float = 16.0  # bytes of distance: between the centres
    key_bin_width: float = 12.0  # bytes of distance: of each bin's Gaussian, so that bins overlap
    key_height_unit: float = 30.0  # bytes of height: at which a pair weighs 1 in the histogram by height


@dataclass(frozen=True)
class LpdNetThresholds:
    """Holds how a place is sampled for LPD-Net. The shipped weights were trained with this sampling."""

    most_distance: float = 0.55  # half the distance between two unit vectors: a less similar place is not aligned
    points: int = 384  # points: of a place, which bounds the cost of the network
    radius: float = 40.0  # m: for a ground vehicle; multiplied by the range scale
    spacing: float = 0.6  # m: to which the points are downsampled
    sampling_cell: float = 1.8  # m: over such cells the network's points are spread evenly
    floor_radius: float = 12.0  # m: the half side of the square in which the ground is found
    ground_percentile: float = 10.0  # percent: of the points in that square lie below the height that counts as 0
    indoor_scale: float = 3.0  # ratio: for the first architecture, enlarges a room to the size of a street
    floor_percentile: float = 2.0  # percent: for the first architecture, of the upright points lie below height 0
    neighbourhoods: tuple[int, ...] = (8, 14, 22)  # points: each point takes the size whose shape has least entropy


PLACE_SEARCH = PlaceSearchThresholds()
SEQUENCE = SequenceThresholds()
SCAN_CONTEXT = ScanContextThresholds()
GROUP_PAIRS = GroupPairThresholds()
LPD_NET = LpdNetThresholds()

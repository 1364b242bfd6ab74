"""The thresholds by which points are labelled as ground, moving or airborne."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NeighbourThresholds:
    """Sets which keyframes of its run a keyframe is compared with, as offsets from it."""

    # The very next keyframe has seen too little change; the far ones look closely at what was 50 m off.
    for_motion: tuple[int, ...] = (-20, -14, -9, -6, -4, -2, 2, 4, 6, 9, 14, 20)
    # Dust blinds the keyframes inside it, and few have a return from a narrow pole, so this test takes more.
    for_airborne: tuple[int, ...] = (-20, -17, -14, -11, -9, -7, *range(-5, 0), *range(1, 6), 7, 9, 11, 14, 17, 20)
    for_weather: tuple[int, ...] = (-2, -1, 1, 2)  # weather lasts, so it must show in these too
    terrain_stride: int = 3  # one in so many of `for_motion` adds its points to the terrain, which bounds the cost
    cached_clouds: int = 120  # keyframes: holds all the neighbours of the one being labelled
    batch: int = 16  # keyframes labelled between two notes of the progress
    path_step: float = 0.2  # m between samples of the sensor's path: less than any radius that is asked for
    most_path_samples: int = 2000  # bounds the work if odometry jumps


@dataclass(frozen=True)
class TerrainThresholds:
    """Sets when the lowest point of a cell is taken for the ground. Cells are 1 m wide for a ground vehicle."""

    half_side: int = 64  # cells each way from the sensor: covers a keyframe's reach
    near_window: int = 3  # cells across: finds the ground beside a car
    near_step: float = 0.2  # m above that window's lowest point, beyond which a cell is not ground
    wide_window: int = 7  # cells across: finds the ground beside a tree's crown
    wide_step: float = 0.6  # m: the same for the wide window, which spans more of a slope
    least_plane_cosine: float = 0.5  # of the ground plane's tilt: a steeper plane is ignored
    plane_step: float = 0.3  # m above the ground plane, beyond which the plane is used instead
    plane_slope: float = 0.06  # m for each metre of range, added to that: real ground leaves the plane with distance


@dataclass(frozen=True)
class MovingObjectThresholds:
    """Sets when a point is taken to belong to a moving object."""

    least_height: float = 0.15  # m above the ground: lower points are ground
    most_height: float = 4.5  # m above the ground: the tallest thing that moves
    margin: float = 0.25  # m that a beam must go past a point: allows for the noise of range and pose
    rig_radius: float = 0.25  # m around the sensor's path, where nothing is static: a door frame is passed at more
    least_views: int = 2  # keyframes that must view a point for it to vote, and see through it to vote for motion
    unanimous_views: int = 4  # keyframes that, if none disagrees, remove a point whatever its object does
    object_cell: float = 0.6  # m: points in touching cells form one object
    largest_object: float = 40.0  # m^2 of footprint: a larger one is taken for part of the scene
    moving_share: float = 0.3  # of an object's votes, above which all of it is removed


@dataclass(frozen=True)
class AirborneThresholds:
    """Sets when a point is taken for dust, fog, rain or snow."""

    least_height: float = 0.08  # m above the ground: over a LiDAR's noise
    max_range: float = 15.0  # m: so small a thing returns weakly, and farther off there are more leaves than flakes
    backdrop_degrees: float = 3.0  # bins hold several beams of a 16-beam LiDAR, so that one gets past the dust
    floating_gap: float = 0.5  # m in front of the scan's own backdrop: more than a surface's relief within a bin
    path_radius: float = 0.5  # m around the sensor's path, in which no floating thing lasts
    light_count: int = 4  # floating points on the path, in adjacent keyframes: traffic on KITTI and NCLT leaves 2
    heavy_count: int = 12  # the same in one keyframe alone: traffic and walkers leave 4 at most
    dense_count: int = 60  # the same where dust stops most beams: stopping a tenth of KITTI's leaves 40
    good_view: float = 25.0  # m within which a keyframe maps a place well
    margin: float = 0.15  # m that a beam must go past a point: over the noise of range and pose
    same_spot: float = 0.2  # m within which two returns are one thing: about a cell of a keyframe's downsampling
    least_returns: int = 3  # keyframes that must return from that spot: in dense dust, two often do by chance
    most_chance: float = 0.04  # of a return from dust in that spot, above which a keyframe confirms nothing
    sparse_chance: float = 0.02  # the same in the point's own keyframe, below which it may be a leaf
    same_foliage: float = 0.4  # m: sparse beams seldom hit the same leaf twice
    least_foliage_returns: int = 2  # keyframes that must return from within that distance
    most_foliage_chance: float = 0.1  # of a return from dust within that distance
    clearance: float = 2.0  # m from the sensor's path, within which no leaves are expected


@dataclass(frozen=True)
class ChangeThresholds:
    """Sets which keyframes of a later visit are asked whether an older one's points are still there."""

    radius: float = 25.0  # m from the visit, within which keyframes are looked at; multiplied by the range scale
    viewer_radius: float = (
        60.0  # m from the older keyframe, its reach: such viewers look closely at what it saw from afar
    )
    most_viewers: int = 24  # keyframes: spread over those, which bounds the cost
    cell: float = 0.3  # m: a point is still there if a viewer has a return in its cell
    vote_radius: float = 1.0  # m: within which missing points vote for each other
    least_votes: int = 3  # views through those points: a single one may be a beam beside a pole
    gone_share: float = 0.15  # of all views of those points: beams that end on the ground behind them do not count
    most_share: float = 0.3  # of its points: if more seem gone, the two visits are not aligned
    cached_clouds: int = 200  # keyframes: holds the viewers of neighbouring ones


NEIGHBOURS = NeighbourThresholds()
TERRAIN = TerrainThresholds()
MOVING_OBJECTS = MovingObjectThresholds()
AIRBORNE = AirborneThresholds()
CHANGES = ChangeThresholds()

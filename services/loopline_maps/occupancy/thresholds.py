"""The occupancy grid's thresholds. The robot's own measures are settings, and the kernels have their own table.

Lengths on the ground are for a ground vehicle. They grow with the range scale of a sensor that sees only from afar.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class BlockThresholds:
    """Sets the blocks in which a grid is built, and bounds the work for each."""

    cell: float = 0.1  # m: the side of the cells that are judged; any other resolution is resampled from them
    side: int = 480  # cells along a block's side: twice the range, so that a keyframe is in about four blocks
    rim: int = 18  # cells that are judged around a block and then cut off, so that gaps close across its border
    max_range: float = 24.0  # m from a keyframe: beyond it a pose's tilt of 0.2 degrees is as large as a step
    most_keyframes: int = 500  # in one block: bounds its memory and its time
    least_spacing: float = 0.5  # m: the finest grid by which keyframes are chosen when there are too many
    spacing_growth: float = 1.25  # factor by which that grid coarsens until few enough are left
    cached_blocks: int = 2000  # kept compressed: enough for 20 km of road


@dataclass(frozen=True)
class StoreyThresholds:
    """Sets when two parts of the way lie one above the other."""

    least_rise: float = 2.0  # m between floors: under the lowest ceiling, and over the drift between two passes
    terrain_slope: float = 0.15  # m more for each metre between them: a hillside is not a stack
    farthest: float = 12.0  # m between two places that are compared: a storey is then 3.8 m high
    overhead: float = 2.0  # m between two places, within which even sloping ways lie one above the other
    level_slope: float = 0.06  # the steepest way that counts as a floor: parking decks have 5 %, their ramps twice that
    stairs_slope: float = 0.35  # the steepest way that can make a storey: ramps are gentler, stairs and lifts steeper
    slope_keyframes: int = 2  # each way, over which the way's slope is taken: more than the landing of a stair
    place: float = 1.0  # m: keyframes in one cube count as one place, which bounds the pairs
    floor_bin: float = 0.2  # m: a storey's floor is the span of this height that holds most of its way


@dataclass(frozen=True)
class WayThresholds:
    """Sets how the sensor's path becomes a way on the ground."""

    height_samples: int = 16  # keyframes of a run whose ground gives the sensor's height: reading all would be slow
    ground_percentile: int = 10  # of the heights that a keyframe sees: with no plane, the ground is among the lowest
    least_height: float = 0.1  # m under the sensor: if nothing is seen so low, it scans in a plane
    planar_height: float = 0.6  # m: the height that such a scanner is taken to have, so that its returns are obstacles
    most_height: float = 4.5  # m above the ground: a higher sensor flies, and its path is no way
    slope_length: float = 1.0  # m each way, over which the way's slope is taken: evens out a walker's bobbing
    longest_stride: float = 6.0  # m between two scans, which is 216 km/h at 10 Hz: more is a jump
    ground_radius: float = 0.6  # m from the way, within which points give the height of the ground under it
    ground_band: float = 0.4  # m from the expected height: the sensor's own height varies so much in a hand
    ground_length: float = 1.5  # m of the way that share one measurement of the ground
    fewest_points: int = 5  # for such a measurement: their median then survives two strays


@dataclass(frozen=True)
class SurfaceThresholds:
    """Sets the ground surface, and how far a point may be from it."""

    cells: int = 3  # of the grid, along the side of one of the surface's: most then hold a point near the way
    noise: float = 0.02  # m: of a point's height at no range
    tilt: float = 0.003  # m more for each metre of range: a keyframe's tilt, and the errors of the beams' elevations
    step_band: float = 0.35  # m from the surface, within which steps are looked for: what is higher has hits enough
    wall_band: float = 1.8  # m up to which a higher point shows a wall: two beams of a 16-beam LiDAR at full range
    flatness: float = 0.04  # m: the most standard deviation of a cell's heights that is one level
    level_rise: float = 0.2  # m for each cell of the surface, beyond which ground is on another level
    unseen_cells: int = 6  # of the surface, from the nearest point: it grows no farther into what was never seen
    blind_cells: int = 24  # of the surface, around the way: a sensor on a car sees no ground nearer than about 7 m
    support_cells: float = 1.5  # of the surface, from measured ground: the ground is trusted up to the foot of a wall
    gap_slope: float = 0.05  # m of doubt for each metre from measured ground: a change of gradient on a road
    slope_support: float = 5.0  # of the 16 that a window full of ground weighs: with less, a slope is not trusted


@dataclass(frozen=True)
class EvidenceThresholds:
    """Sets how hits are weighed against misses, and how far a point speaks for its surroundings."""

    layer: float = 0.1  # m: the height of a voxel
    misses_per_hit: float = 3.0  # keyframes that outweigh one with a hit: downsampling keeps few of a surface's hits
    end_margin: float = 0.3  # m before an obstacle in which a beam is no miss: the noise of range and pose
    ground_gap: float = 0.5  # m: ground is free across gaps of this radius between its points
    drop_reach: float = 1.5  # m from measured ground, within which a beam under the surface shows a drop
    window: int = 5  # cells across, in which points off the surface are weighed against returns from it
    stray_window: int = 7  # cells across, in which hits confirm each other: about the spacing of a keyframe's points
    most_strays: float = 3.0  # hits in that window, up to which returns from the ground count as misses
    open_from: float = 0.3  # m above the ground, over which a beam shows a cell open: more than a car's clearance
    open_to: float = 0.8  # m, under which it does: less than a car's bonnet
    drop_window: int = 3  # cells across, in which beams under the surface are weighed likewise: fits in a manhole
    fewest_drops: float = 2.0  # beams across that window: a single one may be a reflection


@dataclass(frozen=True)
class ShadingThresholds:
    """Sets what the way that was driven clears."""

    most_strays_on_way: int = 5  # hits on it that the way outweighs: what stands so near it is seen far more often
    body_radius: float = 0.3  # m around the way that the mapping rig is taken to fill, unless the robot is smaller
    door_depth: float = 0.6  # m under the sensor: what stood on the way up to its height was opened or taken away
    sensor_cells: float = 1.5  # around the way, through which the sensor itself went
    step_length: float = 0.6  # m each way, over which the way takes a step: the surface is smoothed about so far


BLOCKS = BlockThresholds()
STOREYS = StoreyThresholds()
WAY = WayThresholds()
SURFACE = SurfaceThresholds()
EVIDENCE = EvidenceThresholds()
SHADING = ShadingThresholds()

"""The tuning of fusion."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TilingThresholds:
    """How the work is cut up, so that memory does not grow with the recording."""

    resolution: float = 0.03  # metres, unless given; about a LiDAR's noise, and a quarter of a lane mark
    cell: float = 0.1  # metres, unless the resolution is coarser; a window of three is ten times the noise
    batch_points: int = 400_000  # are sorted into tiles at once, so that each tile's share is worth a read
    chunk_records: int = 1_000_000  # of a tile are in memory at once: 12 MB
    most_voxels: int = 1 << 20  # in one pass over a tile: 72 MB. A tile that has more is halved
    station_step: float = 0.05  # metres that the LiDAR moves until its beams fall on other voxels


@dataclass(frozen=True)
class SurfaceThresholds:
    """When a window of cells is a plane, and how far its points are drawn onto it."""

    fewest_points: int = 8  # in a window; fewer lie on some plane by chance
    enough_points: int = 20  # in a fine window; with fewer, the coarse one's plane is better
    flatness: float = 0.4  # thickness over width; a pole's near half has 0.44, and a right-angled edge 0.42
    least_width: float = 0.45  # cells; a single ring of a scan is narrower, and has no normal
    thickest_coarse: float = 0.035  # metres; more is not noise but a kerb or a bush
    thickest_far: float = 0.06  # metres, to which that grows with range; KITTI's house walls have 0.04 at 30 m
    gate: float = 3.5  # times a plane's thickness, within which a point is on it
    narrowest_gate: float = 0.03  # metres, since a few points may look thinner than they are
    widest_gate: float = 0.07  # metres; what stands out more is a thing of its own
    plane_weight: float = 12.0  # in near points: noise of 20 mm against relief of 6 mm
    least_support: float = 0.2  # of the stations of the best voxel nearby; less, off a plane, is the tail of its noise


@dataclass(frozen=True)
class CleaningThresholds:
    """What is taken for a moving object or for dust."""

    view_step: float = 0.7  # metres between the scans whose free space is kept
    view_seconds: float = 1.0  # or this long, so that a LiDAR at rest sees people pass
    most_views: int = 40  # for a tile; more cost time and find no more
    near_view: float = 8.0  # metres from a tile's points, beyond which views are chosen ever more rarely
    reach: float = 35.0  # metres from a view; beyond, its pixels are wider than a person
    margin: float = 0.2  # metres that a beam must go past a cell; the poses' error at a second visit
    fewest_through: int = 2  # views; one may be misplaced
    through_per_seen: float = 0.5  # a surface is seen far more often than through
    widest_line: float = 0.05  # metres of sigma across a wire or a thin pole, which beams pass on both sides
    shortest_line: float = 0.25  # metres of sigma along it: most of a coarse window
    line_scans: int = 2  # that hit one coarse cell of it; a ring on a passing car is one scan's
    top_rise: int = 8  # cells from one beam's point on a far mover to the next one's; 0.4 degrees are 7 at 100 m
    top_aside: int = 10  # cells between its points in one ring, where dark parts give no return
    top_steps: int = 5  # beams that are followed upwards, so that a wall behind loses little
    dust_points: int = 2  # in a coarse window, or fewer
    dust_range: float = 15.0  # metres, within which any surface gets more


@dataclass(frozen=True)
class IntensityThresholds:
    """How the gains of intensity are fitted."""

    tiles: int = 8  # that are sampled, so that no one place sets the gains
    tile_records: int = 40_000  # taken of each; some hundred gains need no more
    rounds: int = 8  # of proportional fitting, which has settled by then
    prior_samples: float = 50.0  # that say a bin's gain is 1, so that a rare bin stays near that


TILING, SURFACE = TilingThresholds(), SurfaceThresholds()
CLEANING, INTENSITY = CleaningThresholds(), IntensityThresholds()

"""The thresholds of the drift model and its gate (equation L1 of docs/estimator.md), and of the map's tiles.

Robots store tiles, so a change to how a descriptor is computed needs a new TILE_FORMAT.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class DriftThresholds:
    """Says how fast odometry drifts, and how large a correction that makes plausible."""

    rotation: float = 1e-4  # radians per root metre: drift that the filter cannot see, as its map drifts with it
    translation: float = 2e-3  # metres per root metre: the same, for translation
    correlation_length: float = 100.0  # metres: over longer paths, systematic errors outgrow a random walk
    least_rotation_sigma: float = math.radians(0.5)  # radians: allowed however short the path is
    least_translation_sigma: float = 0.1  # metres: allowed however short the path is
    horizontal_share: float = 0.003  # of the path's length: systematic drift grows in proportion to it
    vertical_share: float = 0.001  # of the path's length: tighter, or the floors of a car park would merge
    most_scale: float = 6.0  # times the usual drift: that of badly aimed beams with no calibration
    scale_ramp: tuple[float, float] = (
        400.0,
        1500.0,
    )  # metres from which that is believed: over a storey's lap
    gate: float = 5.0  # Mahalanobis distance of a six-dimensional error: drift does not explain a larger one
    agreement_translation: float = 0.5  # metres: within which two matches of one run agree
    agreement_share: float = 0.02  # of the travel between two matches: added for the drift of odometry
    agreement_rotation: float = 0.04  # radians: within which two matches agree


@dataclass(frozen=True)
class SurfaceThresholds:
    """Says which planes a tile holds, and which points stand upright."""

    levels: tuple[int, ...] = (1, 2, 3, 4)  # voxels of 0.25 to 2 m, from a door frame to a distant facade
    margin: float = 2.0  # metres beyond the tile, from which points belong to its largest voxels
    first_capacity: int = 1 << 12  # voxels of one level, for a tile at the map's rim
    voxels_per_cell: float = 3.0  # slots for each occupied cell, so that few buckets of the hash overflow
    column: float = 0.5  # metres: the side of a column, within which points stand above each other
    least_rise: float = 0.55  # metres in a column: more than rough or sloping ground has
    most_rise: float = 1.6  # metres: less than from a floor to its ceiling, more than between 16 beams at 40 m
    planar_heights: tuple[float, ...] = (-0.45, -0.3, -0.15, 0.0, 0.15, 0.3, 0.45)  # metres; see `as_walls`


@dataclass(frozen=True)
class PlaceScale:
    """Holds the geometry of the descriptors for one size of scene."""

    spacing: float  # metres between places, which is also the width of the inner rings
    radius: float  # metres: of the image
    band: float  # metres above and below the sensor: less than a storey
    slope: float  # metres by which that widens for each metre of distance, since the ground rises and falls
    cells: int  # of the map, to the side of the cubes in which a candidate is first tried


@dataclass(frozen=True)
class PlaceThresholds:
    """Says where a map has places, which are the positions that a search can start from."""

    scales: tuple[PlaceScale, ...] = (
        PlaceScale(spacing=2 / 3, radius=30.0, band=1.2, slope=0.0, cells=1),  # rooms and corridors
        PlaceScale(spacing=2.0, radius=45.0, band=1.3, slope=0.06, cells=2),  # streets and halls
        PlaceScale(spacing=8.0, radius=100.0, band=1000.0, slope=0.0, cells=4),  # from the air
    )
    path_spacings: float = 5.0  # from the mapped path, within which there are places: 10 m in a street
    storey: float = 2.0  # metres of height, within which two places above each other are one
    narrow_rings: int = 2  # of the open scale: 4 m
    narrow_share: float = 0.5  # of the sectors with something in those rings, from which a place is a room's
    narrow_margin: float = 0.25  # by which that share differs between a view and its place
    sensor_height: float = 1.0  # metres above the ground, for a map that has no path
    headroom: float = 1.5  # metres free above a level surface, for a robot to stand on it
    level_cosine: float = 0.9  # of a plane's normal to the vertical, for it to be ground


DRIFT = DriftThresholds()
SURFACES = SurfaceThresholds()
PLACES = PlaceThresholds()

"""The constants that fusion's kernels are compiled with."""

from typing import NamedTuple


class TileLayout(NamedTuple):
    """How a tile is cut up. A position in it has 16 bits for each axis: 7 for the cell, and 9 within it."""

    cells: int = 128  # along each axis, with the halo; their index then takes 8 MB
    halo: int = 4  # cells on each side that repeat the neighbour's: one coarse cell, so that windows cross the seam
    steps: int = 512  # in a cell; a step is a fifth of a millimetre
    coarse: int = 4  # cells along a coarse cell, whose window then spans the rings of a sparse LiDAR
    elevations: int = 256  # bins of the sine of elevation, about one for each beam


class RangeImageLayout(NamedTuple):
    """How the free space of one scan is kept."""

    columns: int = 512  # of about 0.7 degrees, so that each has a return of every beam
    rows: int = 256  # of the sine of elevation, 0.45 degrees near the horizon
    step: float = 0.2  # metres of range for each of a byte's values
    widest_gap: int = 7  # rows between two returns that still count as neighbours; a VLP-16's are 4.5 apart


class MixedPixelThresholds(NamedTuple):
    """When a return lies between two surfaces and on neither."""

    rings: int = 1024  # bins of the sine of elevation, finer than any LiDAR's beams
    widest_angle: float = 0.015  # radians between neighbours in a ring; twice the step of a coarse LiDAR
    least_jump: float = 0.1  # metres to each neighbour, well above range noise
    slope: float = 14.0  # of range over arc: the tangent of 86 degrees, beyond which real surfaces hardly answer


class NoiseModel(NamedTuple):
    """How far a point lies from its surface, by which it is weighed."""

    range_sigma: float = 0.02  # metres, as data sheets give it
    angle_sigma: float = 0.0015  # radians: the pose's error, and the beam's half width
    least_sigma: float = 0.01  # metres that remain at any incidence, from the pose


class GainLayout(NamedTuple):
    """The bins in which intensity is calibrated."""

    ranges: int = 64  # evenly in the root of range, since the gain changes fastest nearby
    per_root_metre: float = 5.0  # so that they reach 160 m
    cosines: int = 16  # of incidence; one more is for points without a surface


TILE, IMAGE, MIXED, NOISE, GAIN = TileLayout(), RangeImageLayout(), MixedPixelThresholds(), NoiseModel(), GainLayout()

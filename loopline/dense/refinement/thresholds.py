"""The tuning of offline refinement."""

from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class SamplingThresholds:
    """Which points are fitted, and how they wait on disk."""

    least_range: float = 1.0  # metres; nearer points are mostly of the rig and its operator
    most_range: float = 50.0  # metres; beyond, a footprint is wider than the errors that are left
    usual_points: float = 2e6  # fitted in all, if the next two lines allow it
    least_rate: float = 15e3  # points for each second of recording, which gives a knot several hundred
    most_rate: float = 60e3  # the same, so that a short recording is refined faster than it was made
    most_sweep_points: int = 20_000  # from one sweep, however long the pause before it
    candidates_per_point: int = 4  # drawn evenly, among which the far ones are then preferred
    tile: float = 8.0  # metres; a tile's points share a file, so it is a multiple of the largest cell
    file_points: int = 200_000  # in a file, on average
    most_points: int = 400_000  # that are worked on at once, which bounds memory
    waiting_points: int = 300_000  # that are gathered before they are written


@dataclass(frozen=True)
class SurfaceThresholds:
    """When the points of a cell form a surface."""

    largest_cell: float = 2.0  # metres; over more, a real road or facade is no quadric
    levels: int = 4  # of cells, each half the one before; the last fits a door's frame
    least_points: int = 15  # a quadric takes six, and the rest must show that it is one
    flatness: float = 3.0  # width over thickness, both as sigmas; corners and foliage have less
    least_width: float = 0.1  # of the cell, as a sigma; one ring of one scan has less
    most_thickness: float = 0.1  # metres of sigma; more is no error that the pose graph leaves
    split_ratio: float = 1.25  # times the thickness of its parts, above which a cell holds an edge or a step
    least_duration: float = 0.15  # seconds between a surface's first and last point, so that two sweeps share it


class ResidualThresholds(NamedTuple):
    """How a point's distance to its surface is weighted."""

    least_sigma: float = 0.01  # metres, added to a surface's thickness, so that no lucky cell outweighs the rest
    kernel_width: float = 9.0  # variances: a squared residual this large has a quarter of the full weight
    grazing: float = 0.02  # cosine of incidence, below which a ray does not say where it meets a surface
    weight: float = 0.3  # of each point, since neighbours share their surface's unevenness
    least_basis: float = 1e-3  # share of a surface parameter's length, below which others have explained it


@dataclass(frozen=True)
class AdjustmentThresholds:
    """How far the trajectory and the beam intrinsics may move, and how long the solver works."""

    knots_per_sweep: int = 2  # half a sweep sees enough directions to fix a pose
    rotation_walk: float = 0.005  # radians in a second, of the correction; a tracked sweep is off by a milliradian
    translation_walk: float = 0.02  # metres in a second, the same; it bridges directions that no surface fixes
    rotation_sigma: float = 0.01  # radians over each second, which keeps the graph's gravity and heading
    translation_sigma: float = 0.2  # metres over each second, which keeps the graph's frame and its GNSS
    held_factor: float = 1e6  # times that information, in a stretch that is to stay as it was
    beam_angle: float = 0.002  # radians of sigma, for what tracking left of a beam's offsets
    beam_range: float = 0.01  # metres, the same
    common_range: float = 1e-5  # metres, for their mean; left free, it shrinks real KITTI's streets by 4 to 7 cm
    harmonic: float = 0.001  # radians, the same for the first harmonic; the others have this over their order
    rounds: int = 3  # of finding surfaces and solving; a fourth changes little
    iterations: int = 40  # of conjugate gradients in a round
    tolerance: float = 1e-3  # of the first gradient's length, at which they stop


@dataclass(frozen=True)
class ThicknessThresholds:
    """How thickness is reported, and when a refinement is kept."""

    area: float = 10.0  # metres along each side of an area of the report
    least_gain: float = 0.005  # share by which the map must get thinner; less is not worth another trajectory
    stretch: float = 2.0  # seconds that are judged together
    least_points: int = 200  # for a stretch to be judged, or an area to be reported
    most_loss: float = 0.03  # share by which a stretch may get thicker, which chance gives with so many points


SAMPLING = SamplingThresholds()
SURFACES = SurfaceThresholds()
RESIDUALS = ResidualThresholds()
ADJUSTMENT = AdjustmentThresholds()
THICKNESS = ThicknessThresholds()

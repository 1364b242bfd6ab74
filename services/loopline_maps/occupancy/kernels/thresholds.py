"""The thresholds that are compiled into the occupancy grid's kernels. Numba reads only plain tuples."""

from typing import NamedTuple


class GrowthThresholds(NamedTuple):
    """Sets how the ground surface grows from cell to cell. Lengths in cells suit a ground vehicle's 0.3 m."""

    window: int = 4  # cells each way, to whose ground a plane is fitted: spans the gaps between a keyframe's points
    sigma: float = 1.6  # cells: of the weights in that window, short enough to follow the foot of a ramp
    ridge: float = 0.15  # cells^2, added to the samples' variance: samples in a row then give no slope across it
    slack: float = 0.015  # m of tolerance for each cell crossed without ground: 5 %, a change of gradient on a road
    most_slack: float = 0.3  # m: less than the height of a bench or a bonnet, which must not become ground
    clutter_band: float = 0.3  # m beyond the tolerance, in which points show that a cell holds an upright face
    most_clutter: float = 0.5  # of the ground's weight in that band: the foot of a wall would lift the surface
    detour: float = 5.0  # cost of a cell without ground, in cells with it: the surface goes around things first


class StepThresholds(NamedTuple):
    """Sets when the heights around a cell show an edge."""

    window: int = 4  # cells: the radius of the samples, which holds three rows on each side of an edge
    edge: float = 0.75  # cells from the edge, within which a sample may mix both sides
    directions: int = 8  # of the edge that are tried: it then strays by under a cell at the window's rim
    fewest_samples: int = 5  # on each side: fewer fit anything
    ridge: float = 0.01  # cells^2: keeps the fit defined when the samples stand in two rows
    least_noise: float = 0.015  # m: of a cell's height, however well few of them fit
    sigmas: float = 1.0  # by which an edge must exceed the robot's step
    sharpness: float = 5.0  # times the residuals' RMS that an edge must be high: grass and banks are not edges


class BeamThresholds(NamedTuple):
    """Sets when a beam counts as a miss for the hits in a voxel."""

    least_depth: float = 0.02  # m behind the hits, in height: a beam that skims a surface is within its noise
    most_depth: float = 0.15  # m behind them: farther off, it may pass under a table or over a bar
    drop_cells: int = 15  # along a beam, from where it sinks into the ground: only the edge of a drop is marked


GROWTH = GrowthThresholds()
STEPS = StepThresholds()
BEAMS = BeamThresholds()

"""Holds position by paint and signs where shape cannot. It sleeps while the geometry is enough."""

import numpy as np

from loopline_odometry.local_map.interface import LinearSystem, SearchWidth
from loopline_odometry.local_map.planes import HORIZON, PlaneMap, thickest_surface
from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_shared.arrays import Array
from loopline_shared.kernels.intensity_grid import intensity_rows
from loopline_shared.kernels.voxels import MATCH_VARIANCE
from loopline_shared.messages import Scan
from loopline_shared.pointcloud.intensity_calibration import IntensityCalibration
from loopline_shared.pointcloud.intensity_grid import CELL, FILL, GRADIENT, VALUE, IntensityGrid, correlation

_REACH = 25.0  # metres
_EDGE_ON = 0.04  # the least cosine of incidence; the dust that one beam sweeps through lies in a plane along it
_EDGE = 0.15  # the change in log reflectance across one cell that makes a feature
_SIGMA = 0.5  # of log reflectance at an edge, which the grid blurs
_HELD_SIGMA = 3.0  # where shape holds the pose. A real unit's beams differ in gain, which drags the pose along
_LEAST_FILL = 0.6  # of the cells around a point
_FEWEST_FEATURES = 8
_AMPLE_FEATURES = 60  # from which they are taken to hold the pose; a bare wall's shading gives up to 50
_LEAST_CORRELATION = 0.5  # between the scan and the grid at the features; noise has none
_AWAKE_SCANS = 20  # after the geometry was last weak


class IntensityPlaneMap:
    """A plane map, plus an intensity grid that speaks only along the directions which the planes leave free."""

    def __init__(self, planes: PlaneMap, everywhere: bool = False) -> None:
        """With `everywhere` it speaks in all directions, and never sleeps."""
        self._planes, self._everywhere = planes, everywhere
        self._grid = IntensityGrid(horizon=HORIZON)
        self.clear()

    def clear(self) -> None:
        self._planes.clear()
        self._grid.clear()
        self._calibration = IntensityCalibration()
        self._awake = 1  # the first sweep cannot know yet

    def prepare(self, scan: Scan, kept: Array) -> Sweep:
        return self._planes.prepare(scan, kept)

    def begin(self, sweep: Sweep) -> None:
        self._planes.begin(sweep)
        self._sweep = sweep
        self._surface: tuple[Array, Array] | None = None
        self._features: tuple[Sweep, Array] | None = None

    def linearise(self, poses: Array, beam_intrinsics: Array, search: SearchWidth) -> LinearSystem:
        system = self._planes.linearise(poses, beam_intrinsics, search)
        if not (system.degenerate_directions or self._everywhere) or not self._sweep.intensity.any():
            return system
        if self._planes.movers and not self._everywhere:  # what is left free is what moves, and its paint moves too
            return system
        self._awake = _AWAKE_SCANS
        free, sigma = (
            (np.transpose(system.degenerate_directions) @ system.degenerate_directions, _SIGMA)
            if system.degenerate_directions
            else (np.eye(3), _HELD_SIGMA)
        )
        if self._features is None:
            self._features = self._find_features(self._sweep.place(poses, beam_intrinsics), free)
        sweep, measured = self._features
        placed = sweep.place(poses, beam_intrinsics)
        grid = self._grid.read(placed.points)
        if len(measured) < _FEWEST_FEATURES or not correlation(grid[:, VALUE], measured) > _LEAST_CORRELATION:
            return system
        rows = intensity_rows(
            placed.points, placed.times, placed.origin, grid[:, GRADIENT] @ free, grid[:, VALUE] - measured, sigma
        )
        return system._replace(normal=system.normal + rows.T @ rows, has_intensity=len(measured) >= _AMPLE_FEATURES)

    def review_motion(self, placed: PlacedSweep, up: Array | None) -> float:
        return self._planes.review_motion(placed, up)

    def learn(self, placed: PlacedSweep, odometer: float) -> None:
        self._planes.learn(placed, odometer)
        self._grid.odometer = odometer
        if self._awake and self._sweep.intensity.any():
            chosen, values = self._on_surfaces(placed)
            self._grid.insert(placed.points[chosen], values)
        self._awake = max(self._awake - 1, 0)

    def _on_surfaces(self, placed: PlacedSweep) -> tuple[Array, Array]:
        """The near points whose incidence is known, and their reflectance."""
        if self._surface is None:
            rays = placed.points - placed.origin
            ranges = np.sqrt(np.einsum("ij,ij->i", rays, rays))
            near = np.flatnonzero(ranges < _REACH)
            matches = self._planes.voxels.match(placed.points[near])
            planar = matches[:, MATCH_VARIANCE] < thickest_surface(ranges[near])
            chosen = near[planar]
            cosines = np.abs(np.einsum("ij,ij->i", matches[planar, :3], rays[chosen])) / ranges[chosen]
            chosen, cosines = chosen[cosines > _EDGE_ON], cosines[cosines > _EDGE_ON]
            self._surface = (
                chosen,
                self._calibration.reflectance(self._sweep.intensity[chosen], ranges[chosen], cosines),
            )
        return self._surface

    def _find_features(self, placed: PlacedSweep, free: Array) -> tuple[Sweep, Array]:
        chosen, values = self._on_surfaces(placed)
        grid = self._grid.read(placed.points[chosen])
        at_edge = (np.linalg.norm(grid[:, GRADIENT] @ free, axis=1) * CELL > _EDGE) & (grid[:, FILL] > _LEAST_FILL)
        return self._sweep.subset(chosen[at_edge]), values[at_edge]

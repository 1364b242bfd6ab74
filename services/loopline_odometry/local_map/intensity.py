"""Adds intensity residuals along directions that geometry leaves unconstrained (equation 16 of docs/estimator.md)."""

from typing import NamedTuple

import numpy as np

from loopline_odometry.local_map.interface import LinearSystem, SearchWidth
from loopline_odometry.local_map.planes import PlaneMap, solid_variance
from loopline_odometry.local_map.thresholds import INTENSITY, PLANES
from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_shared.arrays import Array
from loopline_shared.kernels.intensity_grid import intensity_rows
from loopline_shared.kernels.voxels import MATCH_VARIANCE
from loopline_shared.messages import Scan
from loopline_shared.pointcloud.intensity_calibration import IntensityCalibration
from loopline_shared.pointcloud.intensity_grid import CELL, FILL, GRADIENT, VALUE, IntensityGrid, correlation


class _Calibrated(NamedTuple):
    """Some of a sweep's points with their reflectance."""

    indices: Array  # N, into the sweep
    reflectance: Array  # N, as a logarithm


class IntensityPlaneMap:
    """A plane map together with a grid of reflectance, which is kept up only while the geometry is degenerate."""

    def __init__(self, planes: PlaneMap, everywhere: bool = False) -> None:
        """With `everywhere`, intensity residuals are added in all directions and for every scan."""
        self._planes = planes
        self._everywhere = everywhere
        self._grid = IntensityGrid(horizon=PLANES.horizon)
        self.clear()

    def clear(self) -> None:
        self._planes.clear()
        self._grid.clear()
        self._calibration = IntensityCalibration()
        self._active_scans = 1  # the first sweep cannot know yet whether it is needed

    @property
    def planes(self) -> PlaneMap:
        return self._planes

    def prepare(self, scan: Scan, kept: Array) -> Sweep:
        return self._planes.prepare(scan, kept)

    def set_sweep(self, sweep: Sweep) -> None:
        self._planes.set_sweep(sweep)
        self._sweep = sweep
        self._on_surfaces: _Calibrated | None = None
        self._edges: tuple[Sweep, Array] | None = None

    def linearise(self, poses: Array, search: SearchWidth) -> LinearSystem:
        system = self._planes.linearise(poses, search)
        if not self._is_needed(system):
            return system
        self._active_scans = INTENSITY.active_scans
        if system.degenerate_directions:
            projector = np.transpose(system.degenerate_directions) @ system.degenerate_directions
            sigma = INTENSITY.sigma
        else:
            projector = np.eye(3)
            sigma = INTENSITY.constrained_sigma
        if self._edges is None:
            self._edges = self._find_edges(self._sweep.place(poses), projector)
        edges, measured = self._edges
        placed = edges.place(poses)
        grid = self._grid.read(placed.points)
        is_alike = correlation(grid[:, VALUE], measured) > INTENSITY.least_correlation
        if len(measured) < INTENSITY.fewest_features or not is_alike:
            return system
        gradients, residuals = grid[:, GRADIENT] @ projector, grid[:, VALUE] - measured
        rows = intensity_rows(placed.points, placed.times, placed.origin, gradients, residuals, sigma)
        is_ample = len(measured) >= INTENSITY.ample_features
        return system._replace(augmented=system.augmented + rows.T @ rows, has_intensity=is_ample)

    def find_moving_surfaces(self, placed: PlacedSweep, up: Array | None) -> float:
        return self._planes.find_moving_surfaces(placed, up)

    def insert(self, placed: PlacedSweep, odometer: float) -> None:
        self._planes.insert(placed, odometer)
        self._grid.odometer = odometer
        if self._active_scans and self._sweep.intensity.any():
            calibrated = self._calibrate(placed)
            self._grid.insert(placed.points[calibrated.indices], calibrated.reflectance)
        self._active_scans = max(self._active_scans - 1, 0)

    def _is_needed(self, system: LinearSystem) -> bool:
        # Where moving surfaces were left out, the free direction is theirs, and their markings move with them.
        is_degenerate = bool(system.degenerate_directions) and not self._planes.moving_surfaces
        return (is_degenerate or self._everywhere) and bool(self._sweep.intensity.any())

    def _calibrate(self, placed: PlacedSweep) -> _Calibrated:
        """Gives the reflectance of the near points that lie on solid planes, whose incidence is known (equation 17)."""
        if self._on_surfaces is None:
            rays = placed.points - placed.origin
            ranges = np.sqrt(np.einsum("ij,ij->i", rays, rays))
            near = np.flatnonzero(ranges < INTENSITY.longest_range)
            matches = self._planes.voxels.match(placed.points[near])
            is_solid = matches[:, MATCH_VARIANCE] < solid_variance(ranges[near])
            solid = near[is_solid]
            cosines = np.abs(np.einsum("ij,ij->i", matches[is_solid, :3], rays[solid])) / ranges[solid]
            is_faced = cosines > INTENSITY.least_incidence
            chosen = solid[is_faced]
            reflectance = self._calibration.reflectance(
                self._sweep.intensity[chosen], ranges[chosen], cosines[is_faced]
            )
            self._on_surfaces = _Calibrated(chosen, reflectance)
        return self._on_surfaces

    def _find_edges(self, placed: PlacedSweep, projector: Array) -> tuple[Sweep, Array]:
        """Gives the points where the grid changes along the 3 x 3 projector's directions, and their reflectance."""
        calibrated = self._calibrate(placed)
        grid = self._grid.read(placed.points[calibrated.indices])
        is_steep = np.linalg.norm(grid[:, GRADIENT] @ projector, axis=1) * CELL > INTENSITY.edge
        is_edge = is_steep & (grid[:, FILL] > INTENSITY.least_fill)
        return self._sweep.subset(calibrated.indices[is_edge]), calibrated.reflectance[is_edge]

"""Adds the residuals of poles and thin trunks, where planes leave a direction free."""

from loopline_odometry.kernels.poles import match_poles
from loopline_odometry.local_map.interface import LinearSystem, SearchWidth, linear_system_of
from loopline_odometry.local_map.planes import PlaneMap, point_to_plane
from loopline_odometry.local_map.thresholds import POLES
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.arrays import Array


class PolePlaneMap(PlaneMap):
    """The default local map. A pole is a voxel of the same table, so a scene that has planes enough costs nothing."""

    def set_sweep(self, sweep: Sweep) -> None:
        super().set_sweep(sweep)
        self._whole_sweep = sweep  # poles have too few points for a share of them to do
        self._on_poles: tuple[Sweep, Array] | None = None

    def linearise(self, poses: Array, search: SearchWidth) -> LinearSystem:
        parts = self.residuals(poses, search)
        system = linear_system_of(len(self._matched_indices), parts)
        # Where moving surfaces were left out, the free direction is theirs, and their upright edges move with them.
        if not system.degenerate_directions or self.moving_surfaces:
            return system
        if search.rematch or self._on_poles is None:
            self._on_poles = self._match_poles(poses)
        sweep, matches = self._on_poles
        if len(matches) < 2 * POLES.fewest_points:
            return system
        return linear_system_of(
            len(self._matched_indices), [*parts, point_to_plane(sweep.place(poses), matches, search)]
        )

    def _match_poles(self, poses: Array) -> tuple[Sweep, Array]:
        keys, rows, oldest = self.voxels.table
        points = self._whole_sweep.place(poses).points
        indices, matches = match_poles(keys, rows, points, self.voxels.levels[-1], oldest, poses[-1].copy())
        return self._whole_sweep.subset(indices), matches

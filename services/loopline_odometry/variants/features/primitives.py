"""Ground points, edge points and plane patches, and a local map of them that a sliding window moves (Chen et al.)."""

from typing import NamedTuple

import numpy as np

from loopline_odometry.local_map.interface import Residuals, SearchWidth
from loopline_odometry.local_map.planes import PlaneMap
from loopline_odometry.local_map.thresholds import PLANES
from loopline_odometry.preprocessing.downsampling import AdaptiveDownsampler
from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_odometry.preprocessing.thresholds import SWEEP
from loopline_odometry.variants.features.closest_points import PatchFactors, PatchMap
from loopline_odometry.variants.features.curvature import classify_points
from loopline_odometry.variants.features.point_factors import EdgeMap, GroundMap, PointFactors
from loopline_odometry.variants.features.thresholds import LINES, PATCHES
from loopline_shared.arrays import Array
from loopline_shared.config.settings import OdometrySettings
from loopline_shared.geometry.se3 import UP
from loopline_shared.messages import Scan
from loopline_shared.pointcloud.features.groups import PLANE, GroupingThresholds, find_features, on_ground

Factors = PointFactors | PatchFactors


class _Primitives(NamedTuple):
    """One sweep's features, as measured."""

    ground: Sweep
    sample: Array  # indices of the ground points that are matched
    edges: Sweep
    members: Sweep  # the points that lie in patches
    patches: Array  # the patch of each


class _Posed(NamedTuple):
    """A keyframe in the map."""

    primitives: _Primitives
    poses: Array  # K x 3 x 4 world_from_lidar, evenly through its sweep
    odometer: float = 0.0  # metres of travel at which it was taken

    @property
    def ground(self) -> tuple[Array, Array]:
        return self.primitives.ground.place(self.poses).points, self.primitives.sample

    @property
    def edges(self) -> Array:
        return self.primitives.edges.place(self.poses).points

    @property
    def patches(self) -> tuple[Array, Array]:
        return self.primitives.members.place(self.poses).points, self.primitives.patches


class PrimitiveMap(PlaneMap):
    """A local map that matches ground and edge points one by one, and other flat points as patches.

    A sweep's features are the indices of those three, and then the patch of each of the last. The map has a settled
    part and the keyframes of a sliding window. While it has any of those, only the window adds to it.
    """

    def __init__(self, settings: OdometrySettings) -> None:
        self._settings = settings
        self._up = UP  # in the LiDAR frame, from the last ground plane
        self._upright_downsampler = AdaptiveDownsampler(PATCHES.smallest_cell, PATCHES.largest_cell)
        super().__init__(settings.points)
        self._ground = GroundMap(self.voxels)

    def clear(self) -> None:
        super().clear()
        self._edges, self._patches = EdgeMap(), PatchMap()
        self._window: list[_Posed] = []
        self._settled_count, self._settled_at = 0, 0.0  # of the sweeps whose edges and patches were kept
        self._is_stale = True  # the three maps do not hold what has settled, or not the window as it lies

    def prepare(self, scan: Scan, kept: Array) -> Sweep:
        classes = classify_points(scan, self._settings.reflectance)
        edges = classes.edges_or_poles(scan, kept)
        sweep = Sweep.of(scan, np.concatenate([kept, edges]))
        flat = classes.flat_among(kept)
        is_ground, plane = on_ground(sweep.points[flat], self._up)
        if plane is not None:
            self._up = plane[:3]
        upright, none = flat[~is_ground], flat[:0]
        patches = self._find_patches(sweep.points, upright) if self._settings.plane_factors else (none, none)
        # A scan without lines has few edges, and patches alone do not constrain it.
        is_enough = is_ground.sum() >= SWEEP.fewest_points and len(classes.edges) > 0
        edges = len(kept) + np.arange(len(edges)) if self._settings.edge_factors else none
        return sweep._replace(features=(flat[is_ground] if is_enough else flat, edges, *patches))

    def set_sweep(self, sweep: Sweep) -> None:
        ground, edges, members = (sweep.subset(indices) for indices in sweep.features[:3])
        super().set_sweep(ground)
        self._primitives = _Primitives(ground, self._matched_indices, edges, members, sweep.features[3])

    def residuals(self, poses: Array, search: SearchWidth) -> list[Residuals]:
        if self._has_tight_prior is None:
            self._has_tight_prior = search.translation < PLANES.narrow_search
        if search.rematch:
            self._factors = self._factors_of(_Posed(self._primitives, poses), search)
        return [each.residuals(poses, search) for each in self._factors]

    def find_moving_surfaces(self, placed: PlacedSweep, up: Array | None) -> float:
        return 0.0  # the paper has no such test

    def insert(self, placed: PlacedSweep, odometer: float) -> None:
        self._adapt_voxel_size()
        self.voxels.odometer = odometer
        if not self._window:
            self._settle(_Posed(self._primitives, placed.poses, odometer))

    def add_to_window(self, poses: Array, search: SearchWidth) -> list[Factors]:
        """Makes the present sweep the window's newest keyframe, and gives its factors against all that came before."""
        keyframe = _Posed(self._primitives, poses, self.voxels.odometer)
        factors = self._factors_of(keyframe, search)
        self._window.append(keyframe)
        self._is_stale = True
        return factors

    def place_window(self, poses: list[Array]) -> None:
        """Moves the window's keyframes, from the oldest on, each to its K x 3 x 4 poses."""
        for index, each in enumerate(poses):
            self._window[index] = self._window[index]._replace(poses=each)
        self._is_stale = True

    def match_again(self, poses: list[Array], search: SearchWidth) -> list[Factors]:
        """Moves keyframes as `place_window` does, and gives the last one's factors against all that came before it."""
        self.place_window(poses)
        *older, keyframe = self._window[: len(poses)]
        self._build(older)
        factors = self._factors_of(keyframe, search)
        self._is_stale = True
        return factors

    def settle_oldest(self) -> None:
        """Fixes the window's oldest keyframe where it lies."""
        self._settle(self._window.pop(0))
        self._is_stale = True

    def settle_all(self) -> None:
        while self._window:
            self.settle_oldest()

    def _settle(self, keyframe: _Posed) -> None:
        self.voxels.insert(*keyframe.ground)
        if keyframe.odometer - self._settled_at > LINES.stride or self._settled_count < LINES.first_sweeps:
            self._edges.settle(keyframe.edges)
            self._patches.settle(*keyframe.patches)
            self._settled_count += 1
            self._settled_at, self._is_stale = keyframe.odometer, True

    def _build(self, window: list[_Posed]) -> None:
        self._ground.set_window([each.ground for each in window])
        self._edges.set_window([each.edges for each in window])
        self._patches.set_window([each.patches for each in window])
        self._is_stale = False

    def _factors_of(self, keyframe: _Posed, search: SearchWidth) -> list[Factors]:
        if self._is_stale:
            self._build(self._window)
        (ground, sample, edges, members, patches), poses = keyframe.primitives, keyframe.poses
        is_narrow = bool(self._has_tight_prior) and search.translation < PLANES.narrow_search
        ground = ground.subset(sample if self._settings.ground_factors else sample[:0])
        return [
            self._ground.match(ground, poses, search, doubts_thick_planes=is_narrow),
            self._edges.match(edges, poses, search),
            self._patches.match(members, patches, poses, search),
        ]

    def _find_patches(self, points: Array, upright: Array) -> tuple[Array, Array]:
        """Gives the indices of the points that lie in patches, and the patch that each is in."""
        points = points[upright]
        self._upright_downsampler.downsample(points, min(PATCHES.upright_points, PATCHES.upright_share * len(points)))
        found = find_features(
            points, np.zeros(len(points), bool), self._up, self._upright_downsampler.cell, GroupingThresholds()
        )
        found = found.take(np.flatnonzero((found.kinds == PLANE) & (found.group_sizes >= PATCHES.fewest_points)))
        return upright[found.chosen], np.unique(found.groups, return_inverse=True)[1]

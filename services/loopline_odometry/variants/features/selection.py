"""Picks stable features, with thresholds that follow the scene (Xu et al.)."""

import numpy as np

from loopline_odometry.preprocessing.downsampling import AdaptiveDownsampler
from loopline_odometry.variants.features.thresholds import SELECTION
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP
from loopline_shared.pointcloud.features.groups import (
    GROUND,
    LINE,
    PLANE,
    POINT,
    Features,
    GroupingThresholds,
    evenly,
    find_features,
    on_ground,
    shuffled,
)
from loopline_shared.pointcloud.features.kernels.pca import COUNT, SPREAD


class FeatureSelector:
    """Finds a sweep's features, and keeps those of large groups. Without `use_groups`, it keeps all but points."""

    def __init__(self, use_groups: bool, split_ground: bool = True) -> None:
        self._use_groups = use_groups
        self._far_ground = SELECTION.far_ground if split_ground else None
        self._limits = GroupingThresholds()
        self._up = UP  # in the LiDAR frame, from the last ground plane
        self._downsampler = AdaptiveDownsampler(SELECTION.smallest_cell, SELECTION.largest_cell)

    def select(self, points: Array) -> Features:
        """Takes N x 3 deskewed points, in metres in the LiDAR frame."""
        near = np.flatnonzero(np.einsum("ij,ij->i", points, points) < SELECTION.longest_range**2)
        # A cell keeps its first point. In the order of time, a Livox's features would all be from the sweep's start.
        near = near[shuffled(len(near))]
        found = self._find(points[near])
        if self._use_groups:
            ranges = np.linalg.norm(points[near[found.chosen]], axis=1)
            found = self._from_stable_groups(found, (found.kinds == GROUND) & (ranges > (self._far_ground or np.inf)))
        else:
            found = found._replace(groups=np.arange(len(found.kinds))).take(np.flatnonzero(found.kinds != POINT))
        return found._replace(chosen=near[found.chosen])

    def _find(self, points: Array) -> Features:
        is_ground, plane = on_ground(points, self._up)
        if plane is not None:
            self._up = plane[:3]
        upright = points[~is_ground]
        self._downsampler.downsample(upright, min(SELECTION.upright_points, SELECTION.upright_share * len(upright)))
        cell, most_ground = self._downsampler.cell, SELECTION.ground_points
        return find_features(points, is_ground, self._up, cell, self._limits, most_ground, self._far_ground)

    def _from_stable_groups(self, found: Features, is_far_ground: Array) -> Features:
        ground = np.flatnonzero(found.kinds == GROUND)
        found.groups[ground] = ground[:1]
        sizes = found.group_sizes
        is_stable = found.is_stable
        leads_stable_group = is_stable & (found.groups == np.arange(len(found.kinds)))
        planes = int((leads_stable_group & (found.kinds == PLANE)).sum())
        lines = int((leads_stable_group & (found.kinds == LINE)).sum())
        self._adapt(found, planes)

        is_usable_point = (found.kinds == POINT) & (found.shapes[:, COUNT] >= SELECTION.fewest_neighbours)
        share_of_kind = np.ones(len(SELECTION.most_from_group))
        share_of_kind[LINE] = planes <= SELECTION.regular_scene
        is_poor_scene = planes + lines < SELECTION.poor_scene
        share_of_kind[POINT] = is_poor_scene * SELECTION.point_features / (is_usable_point.sum() + 1)
        share_of_group = np.minimum(np.array(SELECTION.most_from_group)[found.kinds] / sizes, 1)
        share_of_group[is_far_ground] = SELECTION.far_ground_points / (is_far_ground.sum() + 1)
        shares = share_of_group * share_of_kind[found.kinds] * is_stable * (is_usable_point | (found.kinds != POINT))
        return found.take(evenly(len(shares), shares))

    def _adapt(self, found: Features, planes: int) -> None:
        """Takes only the better half of the planes from now on, where they abound."""
        if planes > SELECTION.rich_scene:
            thinnest, middle, long = found.shapes[found.kinds == PLANE][:, SPREAD].T
            planarity = float(((middle - thinnest) / long).mean())
            self._limits = GroupingThresholds(planarity=planarity, plane_likeness=SELECTION.rich_likeness)
        elif planes < SELECTION.regular_scene:
            self._limits = GroupingThresholds()

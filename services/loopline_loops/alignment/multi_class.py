"""The third stage of Xu et al.'s loops: the multi-class ICP of their odometry, between two places' features."""

import numpy as np

from loopline_loops.alignment.iterative import damped_step
from loopline_loops.alignment.thresholds import ITERATIVE, MULTI_CLASS
from loopline_loops.recognition.group_pairs import features_of
from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import transform
from loopline_shared.kernels.residuals import plane_rows
from loopline_shared.pointcloud.features.groups import GROUND, LINE, PLANE, POINT, evenly, on_their_shapes
from loopline_shared.pointcloud.features.kernels.correspondences import GROUP, KIND
from loopline_shared.pointcloud.features.matching import POSITION, FeatureTarget, as_rows


def by_classes(old: Submap, new: Submap, guesses: list[Array]) -> list[Array]:
    """Returns an old_from_new (4, 4) for each of the `guesses`: equation L9 of docs/estimator.md."""
    target, source = FeatureTarget(_stable_features(old)), _sample(_stable_features(new))
    poses = []
    for pose in guesses:
        for width in ITERATIVE.widths:
            moved = transform(pose, source[:, POSITION])
            reach = ITERATIVE.feature_search_radius + ITERATIVE.search_widths * width
            planes, sources, weights = target.match(source, moved, pose[:3, :3], reach)
            times = np.zeros(len(sources), np.float32)
            rows = plane_rows(moved[sources], times, pose[:3, 3].copy(), planes, width, 0.0)[0]
            pose = damped_step(pose, rows * weights)
        poses.append(pose)
    return poses


def _stable_features(submap: Submap) -> Array:
    """Returns rows (M, FEATURE_ROW) in the level frame. All the ground is one group."""
    points, found, _ = features_of(submap)
    ground = np.flatnonzero(found.kinds == GROUND)
    found.groups[ground] = ground[:1]
    return as_rows(found, on_their_shapes(points, found))[found.is_stable]


def _sample(features: Array) -> Array:
    """Thins each class by itself, so that ground and walls do not crowd out the poles. Points are a last resort."""
    kinds = features[:, KIND].astype(int)
    shares = np.array(MULTI_CLASS.most_features) / np.maximum(np.bincount(kinds, minlength=POINT + 1), 1)
    shares[POINT] *= len(np.unique(features[np.isin(kinds, (PLANE, LINE)), GROUP])) < MULTI_CLASS.poor_scene
    return features[evenly(len(features), shares[kinds])]

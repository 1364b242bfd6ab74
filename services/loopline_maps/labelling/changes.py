"""Takes out of older keyframes what a later visit saw through, such as a car that has left."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from loopline_maps.labelling.labeller import LabelStore
from loopline_maps.labelling.levelled_cloud import LevelledCloud
from loopline_maps.labelling.thresholds import CHANGES, MOVING_OBJECTS
from loopline_shared.arrays import Array
from loopline_shared.messages import Labels, Visit
from loopline_shared.messages.backend import MOVING
from loopline_shared.messages.editions import OWN_VISIT_AGE
from loopline_shared.store.cloud_cache import NO_CLOUD, NodeCache
from loopline_shared.store.map_view import MapView


class ChangeRemoval:
    """Applies one visit. It only ever marks more points as gone, so applying it twice does no harm."""

    def __init__(self, view: MapView, store: LabelStore, visit: Visit) -> None:
        self._view, self._store, self._visit = view, store, visit
        own = view.nodes_of([visit.run_id])
        self._viewers = own[(own >= visit.first_node) & (own < visit.end_node)]
        self._tree = cKDTree(view.poses_of(self._viewers)[:, :3, 3])
        # With a method as its loader, the cache would be in a cycle, and stay until a full garbage collection.
        self._clouds = NodeCache(partial(_levelled_clouds, view, store), CHANGES.cached_clouds)

    def older_nodes(self) -> list[int]:
        """Returns the keyframes that the visit may correct."""
        if not len(self._viewers):
            return []
        view, visit = self._view, self._visit
        others = [each for each in view.frames()[view.frame_of(visit.run_id)] if each != visit.run_id]
        nodes = np.sort(view.nodes_of(others if visit.corrects_others else [visit.run_id]))
        nodes = nodes[nodes < visit.end_node]
        radii = CHANGES.radius * view.log.range_scales(nodes)
        distances = self._tree.query(view.poses_of(nodes)[:, :3, 3], distance_upper_bound=radii.max(initial=0))[0]
        return [node for node in nodes[distances < radii].tolist() if len(self._viewers_of(node))]

    def correct(self, node: int) -> None:
        """Marks what has gone in the labels of one of those keyframes, unless it has been pruned meanwhile."""
        labels = self._store.labels([node])[0] if node in self._view.log and len(self._viewers) else None
        if labels and len(gone := self._find_gone(labels)):
            values = labels.values.copy()
            values[gone] = MOVING
            self._store.put_labels(labels.model_copy(update={"values": values}), replaces=True)

    def _viewers_of(self, node: int) -> Array:
        log = self._view.log
        radius = CHANGES.viewer_radius * log.range_scales([node])[0]
        near = self._viewers[self._tree.query_ball_point(self._view.pose(node)[:3, 3], radius, return_sorted=True)]
        near = near[near > node]
        if log.run_id(node) == self._visit.run_id:
            near = near[log.column("stamp", near) > log.stamp(node) + OWN_VISIT_AGE]
        return near[:: len(near) // CHANGES.most_viewers + 1]

    def _find_gone(self, labels: Labels) -> Array:
        """Returns the indices of the keyframe's points that are no longer there."""
        own, *others = self._clouds.get([labels.node, *self._viewers_of(labels.node).tolist()])
        reach = float(self._view.log.column("reach", [labels.node])[0])
        if len(own.points) != len(labels.values) or not others:
            return np.zeros(0, int)
        candidates = np.flatnonzero((labels.values != MOVING) & (own.ranges < reach))
        for other in others:
            candidates = candidates[~other.has_cell(own.cells[candidates])]
        gone = candidates[_seen_through(own, candidates, others)] if len(candidates) else candidates
        return gone if len(gone) <= CHANGES.most_share * len(own.points) else gone[:0]


def _levelled_clouds(view: MapView, store: LabelStore, nodes: Sequence[int]) -> list[LevelledCloud]:
    return [
        LevelledCloud((cloud or NO_CLOUD).points @ pose[:3, :3].T.astype(np.float32), pose[:3, 3])
        for cloud, pose in zip(store.clouds(nodes), view.poses_of(nodes), strict=True)
    ]


def _seen_through(own: LevelledCloud, missing: Array, others: Sequence[LevelledCloud]) -> Array:
    """Marks (M,) those of the `missing` points (M indices) around which the others mostly saw through such points.

    One missing point may just be hidden today, or lie between two beams. And beams graze a car's sill, so the points
    above it must speak for it.
    """
    points = own.points[missing]
    views = own.count_views(points, others, MOVING_OBJECTS.margin)
    a, b = cKDTree(points).query_pairs(CHANGES.vote_radius, output_type="ndarray").T
    votes, voters = (
        own_views + np.bincount(a, own_views[b], len(points)) + np.bincount(b, own_views[a], len(points))
        for own_views in views
    )
    return (votes >= CHANGES.least_votes) & (votes > CHANGES.gone_share * voters)

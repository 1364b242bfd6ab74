"""Loads the points of a map's keyframes for tiles and exports."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from loopline_maps.thresholds import MAP_POINTS
from loopline_shared.arrays import Array
from loopline_shared.messages import Cloud, Labels
from loopline_shared.messages.backend import HEIGHT_STEP, MOVING
from loopline_shared.store.cloud_cache import NO_CLOUD, Fetch, NodeCache
from loopline_shared.store.map_view import MapView


class Points(NamedTuple):
    """Holds map points with their intensity and their height above the ground."""

    xyz: Array  # 3 x N, metres, in the frame that its maker states; NumPy is faster on this than on N x 3
    intensity: Array  # N, from 0 to 1
    heights: Array  # N, metres above the ground

    def take(self, chosen: Array) -> "Points":
        """Returns the points at the indices `chosen` (M)."""
        return Points(self.xyz.take(chosen, axis=1), self.intensity.take(chosen), self.heights.take(chosen))


def joined(parts: Sequence[Points]) -> Points:
    """Concatenates sets of points that share a frame."""
    nothing = Points(np.zeros((3, 0), np.float32), np.zeros(0, np.float32), np.zeros(0, np.float32))
    return Points(*(np.concatenate(column, axis=-1) for column in zip(nothing, *parts, strict=True)))


class MapPoints:
    """Caches keyframe clouds with their labels applied, and places them by the graph's current poses."""

    def __init__(self, view: MapView, *, remove_moving: bool, fetch: Fetch | None = None) -> None:
        """`fetch` reads clouds in place of the view's source."""
        self.view = view
        self._fetch = fetch or view.source.clouds
        self._remove_moving = remove_moving
        self._cache = NodeCache(self._load, MAP_POINTS.cached_keyframes)
        self.unlabelled: set[int] = set()  # nodes that were loaded before they had labels

    def placed(self, nodes: Sequence[int], origin: Array) -> list[Points]:
        """Returns each keyframe's points along the map's axes, from `origin` (3, metres, map frame).

        A nearby origin keeps float32 precise far from the map's own.
        """
        poses = self.view.poses_of(nodes)
        rotations = poses[:, :3, :3].astype(np.float32)
        translations = (poses[:, :3, 3] - origin).astype(np.float32)
        return [
            part._replace(xyz=rotation @ part.xyz + translation[:, None])
            for part, rotation, translation in zip(self._cache.get(nodes), rotations, translations, strict=True)
        ]

    def reaches(self, nodes: Array) -> Array:
        """Returns the range in metres within which the points of each of `nodes` (N) are drawn."""
        return self.view.log.column("reach", nodes)

    def nodes_by_square(self, nodes: Array, size: float) -> dict[tuple[int, int], Array]:
        """Returns those of `nodes` (N) that reach each square of `size` metres, by its rising index east and north."""
        found = defaultdict(list)
        positions, reaches = self.view.poses_of(nodes)[:, :2, 3], self.reaches(nodes)[:, None]
        low, high = (((positions + sign * reaches) // size).astype(int).tolist() for sign in (-1, 1))
        for row, ((west, south), (east, north)) in enumerate(zip(low, high, strict=True)):
            for key in product(range(west, east + 1), range(south, north + 1)):
                found[key].append(row)
        by_square = {}
        for east, north in sorted(found):
            rows = np.array(found[east, north])
            beyond = np.abs(positions[rows] - np.array([east, north]) * size - size / 2) - size / 2
            if len(near := rows[np.linalg.norm(np.maximum(beyond, 0), axis=1) < reaches[rows, 0]]):
                by_square[east, north] = nodes[near]
        return by_square

    def base_height(self, first: int) -> float:
        """Returns the z from which colours count: 0, unless the frame's `first` keyframe is high above the ground."""
        if self.view.log.range_scales([first])[0] == 1:
            return 0.0
        heights = self.placed([first], self.view.pose(first)[:3, 3] * [1, 1, 0])[0].xyz[2]
        return (
            round(float(np.percentile(heights, MAP_POINTS.ground_percentile)) + MAP_POINTS.sensor_height)
            if len(heights)
            else 0.0
        )

    def forget_all(self) -> None:
        self.unlabelled = set()
        self._cache.clear()

    def newly_labelled(self, labelled_to: Mapping[str, int]) -> set[int]:
        """Drops from the cache and returns the nodes that were loaded without labels, and have them by now."""
        log = self.view.log
        stale = {node for node in self.unlabelled if node not in log or node < labelled_to.get(log.run_id(node), 0)}
        self.unlabelled -= stale
        for node in stale:
            self._cache.forget(node)
        return stale

    def _load(self, nodes: Sequence[int]) -> list[Points]:
        return [
            self._usable_points(node, cloud or NO_CLOUD, labels)
            for node, cloud, labels in zip(nodes, self._fetch(nodes), self.view.source.labels(nodes), strict=True)
        ]

    def _usable_points(self, node: int, cloud: Cloud, labels: Labels | None) -> Points:
        """Returns a keyframe's points within its reach, in the LiDAR frame, without moving ones if so set."""
        xyz = np.ascontiguousarray(cloud.points.T)
        is_kept = xyz[0] ** 2 + xyz[1] ** 2 + xyz[2] ** 2 < self.view.log.column("reach", [node])[0] ** 2
        if labels and len(labels.values) == len(cloud.intensity):
            heights = np.where(
                labels.values == MOVING, MAP_POINTS.moving_height, labels.values * np.float32(HEIGHT_STEP)
            )
            if self._remove_moving:
                is_kept &= labels.values != MOVING
        else:
            self.unlabelled.add(node)
            keyframe = self.view.log[node]
            if keyframe.ground is None:
                heights = np.zeros_like(cloud.intensity)
            else:
                heights = (keyframe.ground[:3] @ xyz + keyframe.ground[3]).astype(np.float32)
        return Points(xyz, cloud.intensity, heights).take(np.flatnonzero(is_kept))

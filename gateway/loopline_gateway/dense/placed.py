"""Gives a dense map's nodes in the map frame, whatever the CRS of its file."""

from collections import deque
from pathlib import Path
from typing import NamedTuple

import numpy as np

from loopline_gateway.dense.copc import CORNERS, ROOT, CopcFile, NodeKey
from loopline_gateway.thresholds import DENSE
from loopline_shared.arrays import Array
from loopline_shared.errors import LooplineError
from loopline_shared.geometry.geodesy import to_local
from loopline_shared.messages import MapOutline

_WGS_84 = 4326  # its EPSG code


class PlacedNode(NamedTuple):
    """Describes one node of the octree."""

    key: NodeKey
    points: int
    box: Array  # (2, 3) metres in the map frame: the lowest and the highest corner
    has_more: bool  # it has children that were not listed with it


class PlacedOctree:
    """Reads the dense map of the map that `outline` describes, and refuses another's. It is thread-safe."""

    def __init__(self, path: Path, outline: MapOutline) -> None:
        self.file = file = CopcFile(path)
        self._georeference = outline.georeference
        self._to_degrees = None
        if file.crs:
            if not self._georeference:
                raise LooplineError(f"{file.name} is not of this map: it is georeferenced, and the map is not")
            from pyproj import Transformer  # slow to import, and most maps have no GNSS
            from pyproj.exceptions import ProjError

            try:
                self._to_degrees = Transformer.from_crs(file.crs, _WGS_84, always_xy=True)
            except ProjError:
                raise LooplineError(f"{file.name} is not of this map: its CRS has no place on the Earth") from None
        [(low, high)] = self._boxes([ROOT])
        if not ((low <= outline.high) & (high >= outline.low)).all():
            raise LooplineError(f"{file.name} is not of this map: it lies elsewhere")

    def nodes_from(self, top: NodeKey) -> list[PlacedNode]:
        """Lists a node and a bounded number of its descendants, each after its parent."""
        keys, waiting = [top], deque([top])
        while waiting and len(keys) < DENSE.listed_nodes:
            children = self.file.children(waiting.popleft())
            keys += children
            waiting += children
        unopened = {key for key in waiting if self.file.children(key)}
        boxes = zip(keys, self._boxes(keys), strict=True)
        return [PlacedNode(key, self.file.count(key), box, key in unopened) for key, box in boxes]

    def rows(self, key: NodeKey) -> Array:
        """Returns a node's own points as (N, 4): x, y and z in metres in the map frame, and intensity."""
        points, intensity = self.file.read(key)
        return np.column_stack([self._to_map(points), intensity])

    def _boxes(self, keys: list[NodeKey]) -> Array:
        """Returns (K, 2, 3). All eight corners count, since a UTM grid is rotated against true north."""
        boxes = np.array([self.file.box(key) for key in keys])
        corners = np.where(CORNERS, boxes[:, None, 1], boxes[:, None, 0])
        corners = self._to_map(corners.reshape(-1, 3)).reshape(corners.shape)
        return np.stack([corners.min(axis=1), corners.max(axis=1)], axis=1)

    def _to_map(self, points: Array) -> Array:
        """Takes points (N, 3) from the file's coordinates to the map frame. Its heights are the receiver's."""
        if not (self._to_degrees and self._georeference and len(points)):
            return points
        longitude, latitude = self._to_degrees.transform(points[:, 0], points[:, 1])
        return to_local(self._georeference, latitude, longitude, points[:, 2]).T

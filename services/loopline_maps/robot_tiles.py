"""Makes the tiles in which robots localize from a map's keyframes, and says what each is made from."""

import hashlib
import zlib
from collections.abc import Iterator, Mapping

import numpy as np

from loopline_maps.map_points import MapPoints
from loopline_maps.thresholds import ROBOT_TILES
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import to_row
from loopline_shared.limits import GROUND_REACH
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.messages.map_tiles import ANCHORS, TILE_SIZE, MapTilesAnswer, MapTilesRequest, TileIndex, TileKey
from loopline_shared.messages.wire import to_record
from loopline_shared.pointcloud.planar import is_planar
from loopline_shared.relocalization.surfaces import MeasuredPoints, as_walls
from loopline_shared.relocalization.tiles import SensorPath, build_tile, corner_of
from loopline_shared.store.packs.pack import to_pack


class RobotTiles:
    """Holds the index of the map as it was at the last `refresh`, and builds that version's tiles."""

    def __init__(self, map_points: MapPoints) -> None:
        self._map_points, self._view = map_points, map_points.view
        self._state: object = None
        self._label_sums: dict[int, int] = {}  # by node, of those that have labels
        self._relabelled = 0
        self._nodes: dict[TileKey, Array] = {}
        self._cache: dict[TileKey, bytes] = {}  # of this version, the one used last at the end
        self.index: TileIndex | None = None

    def refresh(self, labelled_to: Mapping[str, int], relabelled: int) -> TileIndex:
        """Catches up with the store, whose arguments these are. Raises LookupError if the map has no keyframes."""
        view = self._view.refresh()
        if relabelled != self._relabelled:
            self._relabelled, self._label_sums = relabelled, {}
            self._map_points.forget_all()
        self._map_points.newly_labelled(labelled_to)
        mapped = view.frames().get(MAP_FRAME, [])
        state = view.version, relabelled, [labelled_to.get(run_id) for run_id in mapped]
        if self.index is None or state != self._state:
            self.index, self._state = self._make_index(view.nodes_in(MAP_FRAME)), state
        return self.index

    def answer(self, request: MapTilesRequest, labelled_to: Mapping[str, int], relabelled: int) -> MapTilesAnswer:
        """Answers a robot. The index is held still while tiles are asked for, or a growing map would never be done."""
        if self.index and request.version == self.index.version and request.key in self._nodes:
            return MapTilesAnswer(request=request, tile=np.frombuffer(self._cached_tile(request.key), np.uint8))
        index = self.index if self.index and request.key else self.refresh(labelled_to, relabelled)
        return MapTilesAnswer(request=request, index=None if index.version == request.version else index)

    def tile(self, key: TileKey) -> bytes:
        """Returns a tile's pack."""
        nodes, corner = self._nodes[key], corner_of(key)
        is_aerial = bool(np.median(self._view.log.range_scales(nodes)) > ROBOT_TILES.aerial_scale)
        path = SensorPath(self._view.poses_of(nodes)[:, :3, 3] - corner, is_aerial)
        return to_pack(build_tile(key, self._points(nodes.tolist(), corner), path))

    def _cached_tile(self, key: TileKey) -> bytes:
        self._cache[key] = pack = self._cache.pop(key, None) or self.tile(key)
        while sum(map(len, self._cache.values())) > ROBOT_TILES.cache_bytes:
            del self._cache[next(iter(self._cache))]
        return pack

    def _make_index(self, nodes: Array) -> TileIndex:
        self._cache = {}
        self._nodes = self._map_points.nodes_by_square(nodes, TILE_SIZE)
        self._sum_labels(nodes.tolist())
        anchors = np.array([own[np.linspace(0, len(own) - 1, ANCHORS).astype(int)] for own in self._nodes.values()])
        index = TileIndex(
            version="",
            keys=np.array(list(self._nodes)),
            digests=np.array([self._digest(own) for own in self._nodes.values()]),
            anchor_nodes=anchors,
            anchor_poses=to_row(self._view.poses_of(anchors.ravel())).reshape(-1, ANCHORS, 7),
            reach=max(float(np.median(self._map_points.reaches(nodes))), GROUND_REACH),
            georeference=self._view.georeference,
        )
        return index.model_copy(update={"version": hashlib.sha256(to_record(index)).hexdigest()[:16]})

    def _sum_labels(self, nodes: list[int]) -> None:
        """Reads the labels that it has not seen, since they say which points have left the map."""
        self._label_sums = {node: self._label_sums[node] for node in nodes if node in self._label_sums}
        unseen = [node for node in nodes if node not in self._label_sums]
        for first in range(0, len(unseen), ROBOT_TILES.keyframes_at_once):
            for labels in filter(None, self._view.source.labels(unseen[first : first + ROBOT_TILES.keyframes_at_once])):
                self._label_sums[labels.node] = zlib.crc32(labels.values.tobytes())

    def _digest(self, nodes: Array) -> int:
        sums = np.array([self._label_sums.get(node, -1) for node in nodes.tolist()])
        parts = np.stack([nodes, self._view.log.column("stamp", nodes), sums])
        return int.from_bytes(hashlib.sha256(parts.tobytes()).digest()[:7], "little")

    def _points(self, nodes: list[int], corner: Array) -> Iterator[MeasuredPoints]:
        for first in range(0, len(nodes), ROBOT_TILES.keyframes_at_once):
            some = nodes[first : first + ROBOT_TILES.keyframes_at_once]
            clouds, ranges = [], []
            for part, pose in zip(self._map_points.placed(some, corner), self._view.poses_of(some), strict=True):
                sensor, points = pose[:3, 3] - corner, part.xyz.T.astype(np.float64)
                if is_planar((points - sensor) @ pose[:3, :3]):
                    points = as_walls(points, pose[:3, 2])
                clouds.append(points)
                ranges.append(np.sqrt(np.einsum("ij,ij->i", points - sensor, points - sensor)))
            yield MeasuredPoints(np.concatenate(clouds), np.concatenate(ranges))

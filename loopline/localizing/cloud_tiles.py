"""Makes tiles of a point cloud from any system, which has no keyframes and need not be level or near the origin."""

import hashlib
import math
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import product
from pathlib import Path

import numpy as np

from loopline.thresholds import CLOUD_MAP
from loopline_ingest.folders.point_files import read_cloud
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_between, transform
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.messages.map_tiles import TILE_SIZE, TileIndex, TileKey
from loopline_shared.pointcloud.cell_planes import cell_keys
from loopline_shared.pointcloud.vertical import Patches, find_patches, find_vertical
from loopline_shared.relocalization.surfaces import MeasuredPoints
from loopline_shared.relocalization.tiles import build_tile, corner_of
from loopline_shared.store.packs.pack import to_pack


class CloudTiles(ExitStack):
    """Sorts a file's points into tiles on disk, so that it need not fit in memory. They last until its `with` ends."""

    def __init__(self, path: Path, scratch: Path) -> None:
        super().__init__()
        self._path = path
        map_from_tiles = _level_frame(self._sample())
        with ExitStack() as undo:
            self._folder = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix=".partial-", dir=scratch)))
            counts = self._sort(invert(map_from_tiles))
            self.push(undo.pop_all())
        keys = sorted(key for key, count in counts.items() if count >= CLOUD_MAP.fewest_points)
        stat = path.stat()
        version = hashlib.sha256(f"{stat.st_size} {stat.st_mtime_ns}".encode()).hexdigest()[:15]
        if not keys:
            self.close()
            raise InputError(f"{path} has too few points to be a map, or is not in metres")
        self.index = TileIndex.without_anchors(version, dict.fromkeys(keys, int(version, 16)), map_from_tiles)

    def tile(self, key: TileKey) -> bytes:
        """Returns a tile's pack."""
        return to_pack(build_tile(key, self._around(key), None))

    def _chunks(self) -> Iterator[Array]:
        try:
            for points in read_cloud(self._path):
                yield points[(np.abs(points) < CLOUD_MAP.largest_coordinate).all(axis=1)]
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read the map {self._path}: {getattr(error, 'strerror', None) or error}") from None

    def _sample(self) -> Array:
        """Returns the points, (N, 3), of some columns spread over the cloud, dense enough to show its planes."""
        kept, stride = np.zeros((0, 3)), 1
        for points in self._chunks():
            kept = np.concatenate([kept, points])
            columns = cell_keys(kept * [1, 1, 0], CLOUD_MAP.sample_column) % CLOUD_MAP.sample_prime
            while (is_kept := columns % stride == 0).sum() > CLOUD_MAP.sample_points and stride < CLOUD_MAP.most_stride:
                stride *= 2
            kept = kept[is_kept][: CLOUD_MAP.sample_points] if is_kept.any() else kept[: CLOUD_MAP.sample_points]
        if len(kept) < CLOUD_MAP.fewest_points:
            raise InputError(f"{self._path} has too few points to be a map")
        return kept

    def _sort(self, tiles_from_map: Array) -> Counter[TileKey]:
        counts: Counter[TileKey] = Counter()
        for chunk in self._chunks():
            points = transform(tiles_from_map, chunk)
            points = points[np.abs(points[:, 2]) < CLOUD_MAP.farthest_height]
            order = np.argsort(squares := cell_keys(points * [1, 1, 0], TILE_SIZE), kind="stable")
            for part in np.split(points[order], np.flatnonzero(np.diff(squares[order])) + 1) if len(points) else ():
                key = (int(part[0, 0] // TILE_SIZE), int(part[0, 1] // TILE_SIZE))
                local = (part - corner_of(key)).astype(np.float32)
                with self._file_of(key).open("ab") as file:
                    local[downsample(local, CLOUD_MAP.spacing, 0.0, math.inf)].tofile(file)
                counts[key] += len(part)
                if len(counts) > CLOUD_MAP.most_tiles:
                    raise InputError(f"{self._path} covers over {CLOUD_MAP.most_tiles} tiles; it must be in metres")
        return counts

    def _around(self, key: TileKey) -> Iterator[MeasuredPoints]:
        for other in product(range(key[0] - 1, key[0] + 2), range(key[1] - 1, key[1] + 2)):
            if self._file_of(other).exists():
                points = np.memmap(self._file_of(other), np.float32, "r").reshape(-1, 3)
                for first in range(0, len(points), CLOUD_MAP.sample_points):
                    part = points[first : first + CLOUD_MAP.sample_points] + (corner_of(other) - corner_of(key))
                    yield MeasuredPoints(np.asarray(part), np.zeros(len(part)))

    def _file_of(self, key: TileKey) -> Path:
        return self._folder / f"{key[0]}_{key[1]}"


def _level_frame(points: Array) -> Array:
    """Returns map_from_tiles (4, 4) for a frame amid `points` (N, 3), in which walls are plumb.

    Many systems leave their map leaning as the sensor did when it started.
    """
    centre = np.round(np.median(points, axis=0))
    normals = find_patches(points - centre, points - centre + CLOUD_MAP.typical_range * UP).normals
    up = find_vertical(Patches(normals, np.zeros_like(normals), np.zeros((1, 3))), UP)
    is_believed = up is not None and up[2] > math.cos(CLOUD_MAP.most_tilt)
    return make_pose(rotation_between(UP, up) if up is not None and is_believed else None, centre)

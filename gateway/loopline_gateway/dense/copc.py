"""Reads single nodes of a COPC file, in the file's own coordinates. laspy's queries give only boxes and levels."""

import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import laspy
import lazrs
import numpy as np
from laspy.copc import HierarchyPage

from loopline_gateway.thresholds import DENSE
from loopline_shared.arrays import Array
from loopline_shared.errors import LooplineError

CORNERS = np.array([(corner & 1, corner >> 1 & 1, corner >> 2) for corner in range(8)])  # of a unit cube
_IN_ANOTHER_PAGE = -1  # as a node's count of points


class NodeKey(NamedTuple):
    """Names a cube of the octree: at `level`, each of x, y and z runs from 0 to 2^level - 1."""

    level: int
    x: int
    y: int
    z: int

    def __str__(self) -> str:
        return "-".join(map(str, self))


ROOT = NodeKey(0, 0, 0, 0)


class CopcFile:
    """Keeps the file open, so that one which is replaced meanwhile stays whole. It is thread-safe."""

    def __init__(self, path: Path) -> None:
        self.name = path.name
        self._lock = threading.Lock()
        with self._reading():
            self._file = path.open("rb")
            weakref.finalize(self, self._file.close)
            self._size = os.fstat(self._file.fileno()).st_size
            reader = laspy.CopcReader(self._file)
            self._header, self._info, self._laszip = reader.header, reader.copc_info, reader.laszip_vlr.record_data
            self._entries = _by_key(reader.root_page)
            if ROOT not in self._entries:
                raise ValueError("its octree has no root, as when the file is cut short")
            sizes = np.array([self._info.spacing, self._info.halfsize])
            if not (np.isfinite([*sizes, *self._info.center]).all() and (sizes > 0).all()):
                raise ValueError("its octree has no size")
            self.crs = self._header.parse_crs()
        self.points: int = self._header.point_count
        self.spacing: float = self._info.spacing  # between the root's points; it halves with each level

    def __contains__(self, key: NodeKey) -> bool:
        # A node's entry may be in a page that only an ancestor leads to.
        for up in range(key.level, -1, -1):
            if self._entry(NodeKey(key.level - up, key.x >> up, key.y >> up, key.z >> up)) is None:
                return False
        return True

    def count(self, key: NodeKey) -> int:
        return self._entry(key).point_count

    def children(self, key: NodeKey) -> list[NodeKey]:
        self._entry(key)
        level, x, y, z = key
        cubes = (NodeKey(level + 1, 2 * x + i, 2 * y + j, 2 * z + k) for i, j, k in CORNERS.tolist())
        return [cube for cube in cubes if cube in self._entries]

    def box(self, key: NodeKey) -> Array:
        """Returns the lowest and highest corner (2, 3) of a node's cube, cut to the box around all points."""
        side = 2 * self._info.halfsize / 2**key.level
        low = self._info.center - self._info.halfsize + side * np.array(key[1:])
        return np.clip([low, low + side], self._header.mins, self._header.maxs)

    def read(self, key: NodeKey) -> tuple[Array, Array]:
        """Returns a node's own points (N, 3) and their intensities (N,), from 0 to 1."""
        entry, header = self._entry(key), self._header
        if entry.point_count == 0:
            return np.zeros((0, 3)), np.zeros(0)
        with self._reading():
            if not 0 < entry.point_count <= DENSE.most_node_points:
                raise ValueError(f"node {key} claims {entry.point_count:,} points")
            raw = np.zeros(entry.point_count * header.point_format.size, np.uint8)
            wanted = laspy.DecompressionSelection.base().decompress_z().decompress_intensity().to_lazrs()
            chunks = [(entry.point_count, entry.byte_size)]
            lazrs.decompress_points_with_chunk_table(self._bytes_of(entry), self._laszip, raw, chunks, wanted)
            records = raw.view(header.point_format.dtype())
            points = np.column_stack([records[axis] for axis in "XYZ"]) * header.scales + header.offsets
            # LAZ has no checksum, and damaged bytes decode to points all over the place.
            low, high = self.box(key)
            if (points < low - DENSE.node_margin).any() or (points > high + DENSE.node_margin).any():
                raise ValueError(f"node {key} has points outside its cube")
        return points, records["intensity"] / np.iinfo(np.uint16).max

    def _entry(self, key: NodeKey) -> Any:
        with self._lock, self._reading():
            entry = self._entries.get(key)
            if entry is not None and entry.point_count == _IN_ANOTHER_PAGE:
                self._entries |= _by_key(HierarchyPage.from_bytes(self._bytes_of(entry)))
                if (entry := self._entries[key]).point_count == _IN_ANOTHER_PAGE:
                    raise ValueError(f"node {key} is not in its page")
            return entry

    def _bytes_of(self, entry: Any) -> bytes:
        if not 0 < entry.byte_size <= self._size - entry.offset:
            raise ValueError("a node lies beyond its end")
        return os.pread(self._file.fileno(), entry.byte_size, entry.offset)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # laspy, lazrs and pyproj raise many kinds on bad bytes
            cause = error.strerror if isinstance(error, OSError) else str(error) or type(error).__name__
            raise LooplineError(f"{self.name} cannot be read as COPC ({cause}); export it again") from None


def _by_key(page: Any) -> dict[NodeKey, Any]:
    return {NodeKey(key.level, key.x, key.y, key.z): entry for key, entry in page.entries.items()}

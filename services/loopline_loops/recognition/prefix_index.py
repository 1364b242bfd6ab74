"""Finds nearest neighbours among the first n of a growing list of vectors."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from loopline_loops.recognition.thresholds import PLACE_SEARCH
from loopline_shared.arrays import Array
from loopline_shared.store.columns import GrowingArray


class PrefixIndex:
    """Indexes vectors (K,) so that a query depends only on the prefix it searches, which makes replicas agree."""

    def __init__(self, slack: float = 0.0) -> None:
        """With `slack`, a neighbour may be that share farther than the true one; that is far faster."""
        self._slack = slack
        self._vectors: GrowingArray | None = None
        self._trees: dict[int, tuple[int, cKDTree]] = {}  # by size: where it starts, and the tree

    def __len__(self) -> int:
        return len(self._vectors) if self._vectors else 0

    def append(self, vector: Array) -> None:
        self._vectors = self._vectors or GrowingArray(len(vector))
        self._vectors.append(vector)

    def keep(self, is_kept: Array) -> None:
        """Removes the vectors where `is_kept` (N,) is false. It is then as if they had never been added."""
        if self._vectors and not is_kept.all():
            first = int(is_kept.argmin())
            self._vectors.replace(self._vectors.values[is_kept])
            self._trees = {size: each for size, each in self._trees.items() if each[0] + size <= first}

    def nearest(self, vector: Array, count: int, first: int, radius: float = np.inf) -> list[int]:
        """Returns the positions of up to `count` of the `first` vectors within `radius` of `vector`, nearest first."""
        return self.nearest_to_each(vector[None], count, first, radius)[0]

    def nearest_to_each(self, vectors: Array, count: int, first: int, radius: float = np.inf) -> list[list[int]]:
        """Does the same for each of `vectors` (Q, K), in far less time than one by one."""
        if not self._vectors or first <= 0:
            return [[] for _ in vectors]
        in_trees = first - first % PLACE_SEARCH.smallest_tree
        gaps = self._vectors.values[in_trees:first] - vectors[:, None]
        distances = [np.sqrt(np.einsum("qnk,qnk->qn", gaps, gaps))]
        positions = [np.tile(np.arange(in_trees, first), (len(vectors), 1))]
        for start, tree in self._cover(in_trees, self._vectors.values):
            tree_distances, tree_positions = tree.query(vectors, count, eps=self._slack, distance_upper_bound=radius)
            distances.append(tree_distances.reshape(len(vectors), count))
            positions.append(tree_positions.reshape(len(vectors), count) + start)
        distance, position = np.concatenate(distances, axis=1), np.concatenate(positions, axis=1)
        rows = zip(distance, position, np.lexsort((position, distance))[:, :count], strict=True)
        return [places[order[lengths[order] < radius]].tolist() for lengths, places, order in rows]

    def _cover(self, count: int, vectors: Array) -> Iterator[tuple[int, cKDTree]]:
        """Yields a start and a tree for each binary digit of `count`, so a vector enters only log n trees."""
        start = 0
        while start < count:
            size = 1 << ((count - start).bit_length() - 1)
            if size not in self._trees or self._trees[size][0] != start:
                self._trees[size] = start, cKDTree(vectors[start : start + size])
            yield self._trees[size]
            start += size

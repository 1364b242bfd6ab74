"""Finds similar places in two phases: an index of short keys proposes, and whole descriptors decide.

A descriptor is an array of bytes of shape (viewpoints, rows, columns).
"""

import bisect
from collections.abc import Callable, Sequence
from statistics import fmean
from typing import Literal, NamedTuple, Protocol

import numpy as np

from loopline_loops.recognition.prefix_index import PrefixIndex
from loopline_loops.recognition.sequences import Cell, QuerySequence, is_unique
from loopline_loops.recognition.thresholds import PLACE_SEARCH, SEQUENCE
from loopline_loops.submaps import Submap, Submaps
from loopline_shared.arrays import Array
from loopline_shared.messages import Descriptor, LoopSearch
from loopline_shared.store.cloud_cache import NodeCache
from loopline_shared.store.keyframe_log import KeyframeLog


class Recogniser(Protocol):
    """Describes a place by one image of bytes (rows, columns) for each viewpoint, and compares such images."""

    name: str
    revision: int  # changes whenever `describe` does, so that stored descriptors are computed again
    most_distance: float  # the largest that is worth an alignment

    def describe(self, submap: Submap) -> Array:
        """Returns the descriptor (viewpoints, rows, columns), with the sensor's true viewpoint first."""

    def key(self, image: Array) -> Array:
        """Returns a short vector (K,) for the index, which does not depend on the sensor's yaw."""

    def distance(self, old: Array, new: Array) -> float:
        """Returns how much two images differ."""


class DescriptorCache(Protocol):
    """Stores the descriptors of one map, which all replicas share."""

    def descriptors(self, nodes: Sequence[int]) -> list[Descriptor | None]: ...
    def put_descriptor(self, descriptor: Descriptor) -> None: ...
    def searches(self, nodes: Sequence[int]) -> list[LoopSearch | None]: ...


class PlaceMatch(NamedTuple):
    """Names an old keyframe that resembles one viewpoint of the new one. Matches sort by distance."""

    distance: float
    node: int
    viewpoint: int
    is_ambiguous: bool = False  # the best sequence failed the uniqueness test


class PlaceSearch:
    """Describes one map's keyframes, and finds the earlier ones that look like a given one."""

    def __init__(
        self,
        recogniser: Recogniser,
        log: KeyframeLog,
        submaps: Submaps,
        cache: DescriptorCache,
        use_sequence: bool | Literal["search"],
    ) -> None:
        self.recogniser = recogniser
        self._log = log
        self._submaps = submaps
        self._cache = cache
        self._use_sequence = use_sequence
        self._index = PrefixIndex(PLACE_SEARCH.index_slack)
        self._indexed: list[int] = []  # the node of each of its keys
        self._indexed_to = 0
        self._recent = NodeCache(self._read, PLACE_SEARCH.kept_descriptors)

    def forget_removed(self) -> None:
        """Takes the keyframes that have left the log out of the index."""
        self._recent.clear()
        is_kept = np.isin(self._indexed, self._log.nodes)
        self._index.keep(is_kept)
        self._indexed = np.compress(is_kept, self._indexed).tolist()

    def describe(self, node: int, submap: Submap) -> Array:
        """Returns a keyframe's descriptor, and stores it if the keyframe is part of the map."""
        values, revision = self.recogniser.describe(submap), self.recogniser.revision
        descriptor = Descriptor(**self._log[node].ids, node=node, values=values, revision=revision)
        if not self._log[node].is_guest:
            self._cache.put_descriptor(descriptor)
            self._recent.put(node, descriptor.values)
        return descriptor.values

    def best_matches(
        self,
        node: int,
        descriptor: Array,
        before: int,
        is_allowed: Callable[[int], bool],
        spare: int = 0,
        slack: float = 0.0,
    ) -> list[PlaceMatch]:
        """Returns the most similar distinct places among the nodes below `before`, best first.

        `spare` more proposals make up for those that are not allowed. `slack` adds to the largest accepted distance.
        """
        most_distance = self.recogniser.most_distance + slack
        # A localization-only run's descriptors are not stored, and its keyframes are made by time and not by distance.
        use_sequence = not self._log[node].is_guest and self._use_sequence
        if use_sequence == "search":
            return self._best_sequences(node, descriptor, before, is_allowed, spare, most_distance)
        matches = self._similar(descriptor, before, is_allowed, PLACE_SEARCH.proposals, spare)
        finalists = self._distinct([each for each in matches if each.distance < most_distance])
        if use_sequence and len(finalists) > 1:
            return sorted(self._with_sequence(node, match) for match in finalists)
        return finalists

    def _best_sequences(
        self,
        node: int,
        descriptor: Array,
        before: int,
        is_allowed: Callable[[int], bool],
        spare: int,
        most_distance: float,
    ) -> list[PlaceMatch]:
        """Returns the ends of the best trajectories.

        Only those through a place that the index gives for some keyframe of the query are scored, so the work beside
        the index does not grow with the map. Nothing is kept from one search to the next, so replicas agree.
        """
        query = QuerySequence(self._log, node, before)
        images = self._fetch(set(query.nodes[1:])) | {node: descriptor}
        trajectories = {
            cells
            for new in query.nodes[:: SEQUENCE.proposing_stride]
            for match in self._distinct(self._similar(images[new], before, is_allowed, SEQUENCE.proposals, spare))
            for cells in query.trajectories_through(Cell(match.node, new, match.viewpoint))
            if is_allowed(cells[0].old)
        }
        cells = {cell for each in trajectories for cell in each}
        images |= self._fetch({cell.old for cell in cells})
        distances = {
            cell: self.recogniser.distance(images[cell.old][0], images[cell.new][cell.viewpoint]) for cell in cells
        }
        ranked = query.ranked(trajectories, distances, SEQUENCE.most_penalty * self.recogniser.most_distance)
        is_ambiguous = bool(ranked) and not is_unique(ranked, self._log)
        matches = (
            PlaceMatch(min(score, distances[end]), end.old, end.viewpoint, is_ambiguous) for score, end in ranked
        )
        return self._distinct([each for each in matches if each.distance < most_distance])

    def _similar(
        self, descriptor: Array, before: int, is_allowed: Callable[[int], bool], most: int, spare: int
    ) -> list[PlaceMatch]:
        """Returns up to `most` old keyframes for each viewpoint, the most similar first."""
        proposals = self._propose(descriptor, before, is_allowed, most, spare)
        stored = self._fetch({old for old, _ in proposals})
        return sorted(
            PlaceMatch(self.recogniser.distance(stored[old][0], descriptor[viewpoint]), old, viewpoint)
            for old, viewpoint in proposals
        )

    def _propose(
        self, descriptor: Array, before: int, is_allowed: Callable[[int], bool], most: int, spare: int
    ) -> list[tuple[int, int]]:
        """Returns pairs of an old node and a viewpoint whose keys are near."""
        self._index_up_to(before)
        keys = np.array([self.recogniser.key(image) for image in descriptor])
        nearest = self._index.nearest_to_each(keys, most + spare, bisect.bisect_left(self._indexed, before))
        olds = [[self._indexed[position] for position in positions] for positions in nearest]
        allowed = set(filter(is_allowed, set().union(*olds)))  # the viewpoints mostly propose the same
        return [
            (old, viewpoint)
            for viewpoint, nodes in enumerate(olds)
            for old in [each for each in nodes if each in allowed][:most]
        ]

    def _distinct(self, matches: list[PlaceMatch]) -> list[PlaceMatch]:
        """Returns the first few of the sorted matches that are from different visits."""
        finalists: list[PlaceMatch] = []
        for match in matches:
            if len(finalists) == PLACE_SEARCH.finalists:
                break
            if not any(self._is_same_visit(match.node, other.node) for other in finalists):
                finalists.append(match)
        return finalists

    def _is_same_visit(self, a: int, b: int) -> bool:
        log = self._log
        return log.run_id(a) == log.run_id(b) and abs(log.travel(a) - log.travel(b)) < PLACE_SEARCH.same_visit

    def _with_sequence(self, node: int, match: PlaceMatch) -> PlaceMatch:
        """Rescores a match by the mean along the best straight line through the distance matrix."""
        lines = [
            [self._step_back(node, match.node, step, speed) for step in PLACE_SEARCH.sequence_steps]
            for speed in PLACE_SEARCH.sequence_speeds
        ]
        pairs = {pair for line in lines for pair in line if pair}
        stored = self._fetch({each for pair in pairs for each in pair})
        distances = {(a, b): self.recogniser.distance(stored[a][0], stored[b][match.viewpoint]) for a, b in pairs}
        means = [fmean([match.distance, *(distances[pair] for pair in line if pair)]) for line in lines if all(line)]
        return match._replace(distance=min([*means, match.distance + PLACE_SEARCH.most_sequence_penalty]))

    def _step_back(self, new: int, old: int, step: int, speed: float) -> tuple[int, int] | None:
        """Returns the old and the new node that correspond `step` keyframes before a match, if both exist."""
        pair = [*self._log.neighbours(old, [-round(step * speed)]), *self._log.neighbours(new, [-step])]
        return (pair[0], pair[1]) if len(pair) == 2 and pair[0] < new else None

    def _index_up_to(self, end: int) -> None:
        log = self._log
        first, last = log.slots([self._indexed_to, end])
        for start in range(first, last, PLACE_SEARCH.index_batch):
            batch = log.nodes[start : min(start + PLACE_SEARCH.index_batch, last)].tolist()
            for node, descriptor in self._fetch({node for node in batch if not log.is_guest(node)}).items():
                self._index.append(self.recogniser.key(descriptor[0]))
                self._indexed.append(node)
            self._indexed_to = batch[-1] + 1

    def _fetch(self, nodes: set[int]) -> dict[int, Array]:
        """Returns descriptors by node."""
        ordered = sorted(nodes)
        return dict(zip(ordered, self._recent.get(ordered), strict=True))

    def _read(self, nodes: Sequence[int]) -> list[Array]:
        """Reads descriptors, and computes those that are not written yet or are of another revision."""
        return [
            found.values if found and found.revision == self.recogniser.revision else self._renew(node, found)
            for node, found in zip(nodes, self._cache.descriptors(nodes), strict=True)
        ]

    def _renew(self, node: int, outdated: Descriptor | None) -> Array:
        """Computes a descriptor. That of a keyframe which was set aside stays blank, as its cloud would fail again."""
        search = self._cache.searches([node])[0] if outdated else None
        is_set_aside = search is not None and search.set_aside
        return self.describe(node, Submap.of_cloud(np.zeros((1, 3))) if is_set_aside else self._submaps.behind(node))

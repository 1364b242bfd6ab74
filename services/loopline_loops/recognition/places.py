"""Search by appearance, in two phases: an index of keys proposes, and whole descriptors decide."""

from collections.abc import Callable, Sequence
from statistics import fmean
from typing import NamedTuple, Protocol

from loopline_loops.recognition.prefix_index import PrefixIndex
from loopline_loops.recognition.scan_context import Recogniser
from loopline_loops.submaps import Submap, Submaps
from loopline_shared.arrays import Array
from loopline_shared.messages import Descriptor
from loopline_shared.store.keyframe_log import KeyframeLog

INDEX_SLACK = 1.5
_PROPOSALS = 8  # from each viewpoint
_FINALISTS, _ONE_PLACE = 3, 5.0  # and the metres of travel within which two of them would be one
_SEQUENCE_STEPS = (3, 6)  # keyframes back
_PACES = (1.0, -1.0, 0.7, -0.7, 1.4, -1.4)  # of the old visit against the new; negative is the other way


class DescriptorCache(Protocol):
    def descriptors(self, nodes: Sequence[int]) -> list[Descriptor | None]: ...
    def put_descriptor(self, descriptor: Descriptor) -> None: ...


class Match(NamedTuple):
    distance: float
    node: int
    viewpoint: int


class Places:
    def __init__(
        self, recogniser: Recogniser, log: KeyframeLog, submaps: Submaps, shelf: DescriptorCache, sequence: bool
    ) -> None:
        self.recogniser, self._log, self._submaps, self._shelf, self._sequence = (
            recogniser,
            log,
            submaps,
            shelf,
            sequence,
        )
        self._index = PrefixIndex(INDEX_SLACK)

    def describe(self, node: int, submap: Submap) -> Array:
        descriptor = Descriptor(**self._log[node].ids, node=node, values=self.recogniser.describe(submap))
        if not self._log[node].is_guest:
            self._shelf.put_descriptor(descriptor)
        return descriptor.values

    def like(
        self,
        node: int,
        images: Array,
        before: int,
        is_allowed: Callable[[int], bool],
        spare: int = 0,
        slack: float = 0.0,
    ) -> list[Match]:
        """The best matches among the nodes below `before`, best first. `spare` proposals make up for unwanted ones."""
        self._index_up_to(before)
        nearest = (self._index.nearest(self.recogniser.key(image), _PROPOSALS + spare, before) for image in images)
        allowed = (
            [other for other in found if not self._log[other].is_guest and is_allowed(other)] for found in nearest
        )
        proposed = [(other, viewpoint) for viewpoint, found in enumerate(allowed) for other in found[:_PROPOSALS]]
        old = self._fetch({other for other, _ in proposed})
        matches = sorted(Match(self.recogniser.distance(old[a][0], images[view]), a, view) for a, view in proposed)
        finalists: list[Match] = []
        for match in (match for match in matches if match.distance < self.recogniser.farthest + slack):
            if len(finalists) < _FINALISTS and not any(
                self._is_same_visit(match.node, other.node) for other in finalists
            ):
                finalists.append(match)
        # A guest's keyframes come by time and not by distance, so they keep no pace with the map's.
        use_sequence = self._sequence and not self._log[node].is_guest and len(finalists) > 1
        return sorted(self._with_sequence(node, match) for match in finalists) if use_sequence else finalists

    def _is_same_visit(self, a: int, b: int) -> bool:
        return (
            self._log[a].run_id == self._log[b].run_id and abs(self._log.travel[a] - self._log.travel[b]) < _ONE_PLACE
        )

    def _with_sequence(self, node: int, match: Match) -> Match:
        """The mean distance along the best straight line through the matrix of distances (Chen et al.)."""
        lines = [[self._step_back(node, match.node, step, pace) for step in _SEQUENCE_STEPS] for pace in _PACES]
        pairs = {pair for line in lines for pair in line if pair}
        images = self._fetch({each for pair in pairs for each in pair})
        distances = {(a, b): self.recogniser.distance(images[a][0], images[b][match.viewpoint]) for a, b in pairs}
        means = [fmean([match.distance, *(distances[pair] for pair in line if pair)]) for line in lines if all(line)]
        # At a crossing only the place itself is shared, so a poor sequence may not count for too much.
        return match._replace(distance=min([*means, match.distance + 0.05]))

    def _step_back(self, new: int, old: int, step: int, pace: float) -> tuple[int, int] | None:
        new_rank, old_rank = self._log.rank[new] - step, self._log.rank[old] - round(step * pace)
        old_run = self._log.run_of(old)
        if new_rank < 0 or not 0 <= old_rank < len(old_run) or old_run[old_rank] >= new:
            return None
        return old_run[old_rank], self._log.run_of(new)[new_rank]

    def _index_up_to(self, count: int) -> None:
        while len(self._index) < count:
            nodes = range(len(self._index), min(count, len(self._index) + 500))
            page = self._fetch({node for node in nodes if not self._log[node].is_guest or node == 0})
            for node in nodes:
                self._index.append(self.recogniser.key(page[node][0]) if node in page else self._index.nowhere())

    def _fetch(self, nodes: set[int]) -> dict[int, Array]:
        """One that another replica has not written yet is computed here."""
        ordered = sorted(nodes)
        stored = zip(ordered, self._shelf.descriptors(ordered), strict=True)
        return {
            node: found.values if found else self.describe(node, self._submaps.behind(node)) for node, found in stored
        }

"""Feeds a map's graph in keyframe order, and settles it when a run ends."""

from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np

from loopline_graph.graph import PoseGraph
from loopline_graph.on_board import OnBoardRun
from loopline_graph.publishing.placement import Placement
from loopline_graph.relocalization import RunLocalizer
from loopline_graph.solving.windows import refine_group, set_refinements
from loopline_graph.submaps.checkpoint import changed_records, restore
from loopline_shared.arrays import Array
from loopline_shared.config.settings import Settings
from loopline_shared.messages import Keyframe, LoopSearch
from loopline_shared.messages.wire import Message, from_record, to_record
from loopline_shared.store.cloud_cache import Fetch
from loopline_shared.store.keyframe_log import KeyframeLog


class Optimizer:
    """Pairs one map's keyframes with their loop searches, and passes them to the graph or to a run's localizer."""

    def __init__(self, settings: Settings, log: KeyframeLog | None = None, checkpoint: Iterable[bytes] = ()) -> None:
        """To go on from a checkpoint, give its records and the log of its edition."""
        self._settings = settings
        self.graph = PoseGraph(settings.graph, log)
        records = [from_record(record, Message) for record in checkpoint]
        restore(self.graph, records)
        self.localizers = {each.run_id: each for each in records if isinstance(each, RunLocalizer)}
        self._saved_runs = {name: to_record(each) for name, each in self._run_records().items()}
        self.received = self.graph.log.end  # the next node to be queued
        self._keyframes: deque[Keyframe] = deque()
        self._searches: dict[int, LoopSearch] = {}

    def receive(self, keyframes: Sequence[Keyframe], searches: Iterable[LoopSearch | None]) -> None:
        """Queues the next keyframes, and searches in any order."""
        self.received += len(keyframes)
        self._keyframes += keyframes
        self._searches |= {each.node: each for each in searches if each and each.node >= self.graph.log.end}

    def unsearched(self) -> list[int]:
        """Returns the queued nodes whose searches it waits for."""
        queued = range(self.graph.log.end, self.received) if self._settings.loops.enabled else ()
        return [node for node in queued if node not in self._searches]

    def advance(self) -> bool:
        """Adds the next keyframe if its search has come in, and tells whether it did.

        Detectors finish in any order, and waiting keeps the graph's result independent of that order.
        """
        node = self.graph.log.end
        if not self._keyframes or (node not in self._searches and self._settings.loops.enabled):
            return False
        search, keyframe = self._searches.pop(node, None), self._keyframes.popleft()
        self.graph.add(keyframe, *((search.loops, search.beyond_drift) if search else ()))
        if keyframe.is_guest:
            kind = OnBoardRun if keyframe.placement else RunLocalizer
            localizer = self.localizers.setdefault(keyframe.run_id, kind(run_id=keyframe.run_id))
            if isinstance(localizer, OnBoardRun) and keyframe.placement:
                localizer.add_placement(node, keyframe.stamp, keyframe.placement)
            elif search:
                localizer.add_search(search, self.graph)
        return True

    def refine(self, fetch: Fetch, solved: Iterable[Sequence[int]] | None = None) -> None:
        """Refines where loops have brought two visits together. With a final solve's regions, that settles the map."""
        graph = self.graph
        final = {
            graph.group_of_submap(each).name for region in solved or () for each in region if each in graph.submaps
        }
        for group in graph.head.groups.values() if self._settings.graph.refine else ():
            refine_group(graph, self.placement(), group, fetch, is_final=group.name in final)
        if solved is not None:
            graph.head.is_settled, graph.head.settled_to = True, graph.log.end

    def adopt(self, poses: Array) -> None:
        """Settles a replayed map on the `poses` (N, 4, 4) that an earlier release had settled it on."""
        graph = self.graph
        graph.solve_batch()
        is_mapped = np.array([not graph.log.is_guest(node) for node in graph.log.nodes.tolist()])
        set_refinements(graph, self.placement(), graph.log.nodes[is_mapped], poses[is_mapped])
        for run in graph.runs.values():
            run.refined_to = run.newest + 1
        graph.head.is_settled, graph.head.settled_to = True, graph.log.end

    def placement(self) -> Placement:
        return Placement(self.graph, self.localizers)

    def checkpoint(self) -> dict[str, bytes | None]:
        """Returns the records that have changed since the last checkpoint, by name. None deletes one."""
        changed = {name: to_record(each) if each else None for name, each in changed_records(self.graph).items()}
        runs = {name: to_record(each) for name, each in self._run_records().items()}
        names = runs.keys() | self._saved_runs.keys()
        changed |= {name: runs.get(name) for name in names if runs.get(name) != self._saved_runs.get(name)}
        self._saved_runs = runs
        return changed

    @property
    def warnings(self) -> list[str]:
        head = self.graph.head
        georeferenced = [group for group in head.groups.values() if group.is_georeferenced]
        found = []
        if head.gnss.origin and not georeferenced:
            found.append(
                "GNSS fixes came, but too few or too close together to show the heading; the map is not georeferenced"
            )
        if not all(group.has_altitude for group in georeferenced):
            found.append("the GNSS fixes have no altitude; they are used horizontally, and heights are the map's own")
        if head.gnss.too_uncertain:
            found.append(f"skipped GNSS fixes whose sigma is too large to be of use: {head.gnss.too_uncertain}")
        if head.solver_failures:
            found.append(f"the graph solver failed {head.solver_failures} times; the last good poses were kept")
        return found

    def _run_records(self) -> dict[str, Message]:
        runs: list[tuple[str, Message]] = [*self.graph.runs.items(), *self.localizers.items()]
        return {f"run/{run_id}": each for run_id, each in runs}

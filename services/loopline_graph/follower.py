"""Feeds one map's records from the store to its optimizer, and writes solutions and editions back."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Protocol

from loopline_graph.optimizer import Optimizer
from loopline_graph.publishing.publication import Publication
from loopline_graph.thresholds import SERVICE
from loopline_graph.upkeep.upkeep import Upkeep
from loopline_shared.config.settings import Settings
from loopline_shared.messages import Cloud, EndOfRun, Solution
from loopline_shared.messages.editions import ROUND_NODES
from loopline_shared.store.changes import Changes, MapCounts
from loopline_shared.store.keyframe_log import KeyframeLog
from loopline_shared.store.map_view import MapSource, MapView


class GraphStore(MapSource, Protocol):
    """Gives the graph one map's stored records, and takes its results."""

    def counts(self) -> MapCounts: ...
    def ended_runs(self) -> dict[str, EndOfRun]: ...
    def node_count(self) -> int: ...
    def deletions(self) -> dict[str, int]: ...
    def checkpoint(self) -> Iterator[bytes]: ...
    def publish(self, changes: Changes) -> None: ...


def is_up_to_date(solution: Solution | None, counts: MapCounts) -> bool:
    """Tells whether a map needs nothing of the graph, so that the graph need not even be loaded."""
    return counts == ((solution.ended_runs, solution.nodes, solution.vetoes, 0) if solution else (0, 0, 0, 0))


class MapFollower:
    """Goes on from the newest edition's checkpoint. After any error it must be made anew: it is ahead of the store."""

    def __init__(self, settings: Settings, records: GraphStore, on_progress: Callable[[], None] = lambda: None) -> None:
        """`on_progress` is called now and then during a step that takes minutes."""
        self._settings, self._records, self._on_progress = settings, records, on_progress
        log = KeyframeLog(headers=records.headers)
        log.read_edition(records)
        self.optimizer = Optimizer(settings, log, records.checkpoint())
        self._log = log
        stored = records.solution()
        self._publication = Publication(records.name, self.optimizer, stored)
        self._stored_nodes = stored.nodes if stored else 0  # nothing is published until the replay is this far
        self._adopts = bool(stored and stored.is_settled and stored.nodes and not stored.edition)  # it has format 1
        self._covered_ends = stored.ended_runs if stored else 0
        self._ends: dict[str, EndOfRun] = {}
        self._ends_complete_at = 0  # the node below which are all the keyframes of those runs
        self._next_publication = 0.0

    @property
    def solution(self) -> Solution | None:
        return self._publication.solution

    def step(self, counts: MapCounts) -> bool:
        """Processes what is new in the store, and tells whether there is more to do at once."""
        if counts.ended_runs != len(self._ends) and self._log.end >= self._ends_complete_at:
            self._ends = self._records.ended_runs()
            self._ends_complete_at = self._records.node_count()  # read last: an end is stored after its keyframes
        has_more = self._advance()
        if self._log.end < self._stored_nodes:
            return has_more
        if self._adopts:
            self._adopt()
        has_caught_up = self._log.end >= counts.nodes
        if self._is_round_over() or (has_caught_up and self._has_changes(counts)):
            self._edit(counts)
            return True
        if time.monotonic() > self._next_publication and self._log.end != (self.solution.nodes if self.solution else 0):
            began = time.monotonic()
            changes = self._publication.changes(self._covered_ends)
            self._records.publish(changes)
            self._next_publication = began + SERVICE.interval_factor * (time.monotonic() - began)
        return has_more and not has_caught_up

    def is_awaited(self, counts: MapCounts) -> bool:
        """Tells whether detectors wait for the edition of a round, or someone for a final solve."""
        is_round_stored = counts.nodes // ROUND_NODES > self._log.end // ROUND_NODES
        return is_round_stored or len(self._ends) != self._covered_ends or self._has_changes(counts)

    def _advance(self) -> bool:
        """Adds new keyframes to the graph for a limited time, and tells whether more may be ready."""
        optimizer, before = self.optimizer, self._log.end
        wanted = before + SERVICE.queued_keyframes - optimizer.received
        optimizer.receive(self._records.keyframes(optimizer.received, wanted), ())
        optimizer.receive((), self._records.searches(optimizer.unsearched()))
        deadline = time.monotonic() + SERVICE.longest_step
        while time.monotonic() < deadline and not self._must_pause():
            if not optimizer.advance():
                return self._log.end - before >= SERVICE.queued_keyframes
        return True

    def _must_pause(self) -> bool:
        return self._log.end >= self._stored_nodes and (self._adopts or self._is_round_over())

    def _is_round_over(self) -> bool:
        covered = self._log.edition.nodes if self._log.edition else 0
        return self._log.end // ROUND_NODES > covered // ROUND_NODES

    def _has_changes(self, counts: MapCounts) -> bool:
        """Tells whether something has happened that calls for a final solve."""
        has_new_end = len(self._ends) != self._covered_ends and self._log.end >= self._ends_complete_at
        return has_new_end or counts.vetoes != len(self.optimizer.graph.head.vetoes) or counts.deletions > 0

    def _adopt(self) -> None:
        """Keeps the poses that an earlier release settled on, and lets none of its runs prune another."""
        view, graph = MapView(self._records).refresh(), self.optimizer.graph
        if self.solution and self.solution.vetoes == len(vetoes := self._records.vetoes()):
            graph.veto(vetoes)
            self.optimizer.adopt(view.poses[: self._log.end])
        for run in graph.runs.values():
            run.upkept_to, run.is_closed = self._log.end, run.run_id in self._ends
        self._adopts = False

    def _edit(self, counts: MapCounts) -> None:
        """Makes the next edition, after a final solve if one is called for."""
        optimizer, records = self.optimizer, self._records
        are_ends_in = self._log.end >= self._ends_complete_at
        ends = self._ends if are_ends_in else self._closed_ends()
        upkeep = Upkeep(self._settings.map, optimizer, records, ends)
        deletions, regions = [], None
        if self._has_changes(counts):
            deletions = [run_id for run_id, beyond in records.deletions().items() if beyond <= self._log.end]
            optimizer.graph.veto(records.vetoes())
            upkeep.delete(deletions)
            regions = optimizer.graph.solve_batch()
            if upkeep.distrust_bad_runs():
                regions = optimizer.graph.solve_batch()
        self._publication.update_index()
        upkeep.prune()
        optimizer.refine(self._clouds, regions)  # after pruning, since its cost grows with the square of the passes
        forgotten = self._ends.keys() & upkeep.removed_runs
        self._ends = {run_id: end for run_id, end in self._ends.items() if run_id not in forgotten}
        self._covered_ends = len(self._ends) if are_ends_in else max(self._covered_ends - len(forgotten), 0)
        records.publish(self._publication.changes(self._covered_ends, upkeep, deletions))

    def _clouds(self, nodes: Sequence[int]) -> list[Cloud | None]:
        self._on_progress()
        return self._records.clouds(nodes)

    def _closed_ends(self) -> Mapping[str, EndOfRun]:
        """Returns the ends that an earlier upkeep has seen."""
        states = self.optimizer.graph.runs | self.optimizer.localizers
        return {run_id: end for run_id, end in self._ends.items() if run_id in states and states[run_id].is_closed}

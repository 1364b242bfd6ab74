"""Follows each map's keyframes, loops and vetoes, and publishes the solution. A restart rebuilds it from Redis."""

import os
import time

from loopline_graph.optimizer import Optimizer, Placement
from loopline_graph.publication import Publication
from loopline_graph.thresholds import PUBLICATION
from loopline_shared.messages import Solution
from loopline_shared.runtime import Runtime
from loopline_shared.store.map_view import MapView
from loopline_shared.store.redis import MapStore, Store, StoreUnavailable, keep_serving


def serve(runtime: Runtime) -> None:
    os.nice(PUBLICATION.niceness)
    store = Store.of(runtime.settings)
    followers: dict[str, _MapFollower] = {}

    def step() -> None:
        for name in set(store.map_names()) - followers.keys():
            followers[name] = _MapFollower(runtime, store.map(name))
        busy = [follower.step() for follower in followers.values()]
        graphs = [follower.optimizer.graph for follower in followers.values()]
        runtime.counters["keyframes"] = sum(len(graph.log) for graph in graphs)
        runtime.counters["refused_fixes"] = sum(graph.gnss.outliers for graph in graphs)
        runtime.counters["solver_failures"] = sum(graph.solver.failures for graph in graphs)
        runtime.stopping.wait(0 if any(busy) else PUBLICATION.idle_wait)

    keep_serving(runtime, store, step)


class _MapFollower:
    """Feeds one map's records from the store to its optimizer, and writes the solutions back."""

    def __init__(self, runtime: Runtime, records: MapStore) -> None:
        self._records = records
        view = MapView(records).refresh()
        vetoes = records.vetoes()
        stored = view.solution
        settled = None
        if stored and stored.is_settled and stored.vetoes == len(vetoes):
            settled = Placement(view.poses[: stored.nodes].copy(), list(view.corrections.values()), stored.georeference)
        self.optimizer = Optimizer(runtime.settings, settled, vetoes)
        self._publication = Publication(records.name)
        self._cursor = b"0"  # in the stream of searches
        self._published = stored
        self._published_settled = settled
        self._next_publication = 0.0

    def step(self) -> bool:
        """Processes what is new in the store, and tells whether there is more to do at once."""
        optimizer, log, published = self.optimizer, self.optimizer.graph.log, self._published
        ends = self._records.ended_runs()  # read first: a run's end is stored after all its keyframes
        nodes = self._records.node_count()
        vetoes = self._records.vetoes()
        if published and (nodes, len(vetoes), len(ends)) == (published.nodes, published.vetoes, published.ended_runs):
            return False
        is_busy = self._advance(vetoes)
        if published and len(log) < published.nodes:  # still replaying after a restart
            return is_busy

        published_counts = (published.nodes, published.vetoes) if published else (0, 0)
        published_ends = published.ended_runs if published else 0
        has_caught_up = len(log) == optimizer.received
        if has_caught_up and (len(ends) > published_ends or log.runs.keys() <= ends.keys()):
            optimizer.finish(self._records.clouds)
            self._publish(len(vetoes), len(ends))
        elif time.monotonic() > self._next_publication and (len(log), len(vetoes)) != published_counts:
            began = time.monotonic()
            self._publish(len(vetoes), published_ends)
            # Reading every pose takes longer as the map grows, so it is held to a share of the time.
            self._next_publication = began + PUBLICATION.interval_factor * (time.monotonic() - began)
        return is_busy

    def _advance(self, vetoes: set[str]) -> bool:
        """Adds new keyframes to the graph for a limited time, and tells whether the time ran out."""
        keyframes = self._records.keyframes(self.optimizer.received)
        searches, self._cursor = self._records.searches(self._cursor)
        self.optimizer.receive(keyframes, searches)
        self.optimizer.veto(vetoes)
        deadline = time.monotonic() + PUBLICATION.longest_step
        while self.optimizer.advance():
            if time.monotonic() >= deadline:
                return True
        return False

    def _publish(self, vetoes: int, ended_runs: int) -> None:
        placement = self.optimizer.placement()
        settled = self.optimizer.settled
        version = self._published.version + 1 if self._published else 1
        revision = version
        if self._published and settled and settled is self._published_settled:  # the map itself has not moved
            revision = self._published.revision
        blocks = self._publication.changed_blocks(placement.poses, version)
        solution = Solution(
            map=self._records.name,
            version=version,
            revision=revision,
            is_settled=settled is not None,
            located={
                run_id: localizer.first_localized
                for run_id, localizer in self.optimizer.localizers.items()
                if localizer.first_localized is not None
            },
            nodes=len(placement.poses),
            vetoes=vetoes,
            ended_runs=ended_runs,
            block_versions=self._publication.block_versions,
            georeference=placement.georeference,
            warnings=self.optimizer.warnings,
            rejected=self.optimizer.graph.rejected,
        )
        try:
            self._records.publish(solution, blocks, placement.corrections)
        except StoreUnavailable:
            self._publication = Publication(self._records.name)  # what was written is unknown, so write it all again
            raise
        self._published = solution
        self._published_settled = settled

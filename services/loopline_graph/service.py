"""Follows each map's keyframes, loops and vetoes, and publishes the solution. A restart rebuilds it from Redis."""

import os
import time

from loopline_graph.optimizer import Optimizer, Placement
from loopline_graph.publication import Publication
from loopline_shared.messages import Solution
from loopline_shared.runtime import Runtime
from loopline_shared.store.map_view import MapView
from loopline_shared.store.redis import MapStore, Store, StoreUnavailable, keep_serving

_REST_SECONDS, _LONGEST_STEP = 0.2, 1.0


def serve(runtime: Runtime) -> None:
    os.nice(5)  # on a shared host, poses go first
    store = Store.of(runtime.settings)
    followers: dict[str, _Follower] = {}

    def step() -> None:
        for name in set(store.map_names()) - followers.keys():
            followers[name] = _Follower(runtime, store.map(name))
        busy = [follower.step() for follower in followers.values()]
        graphs = [follower.optimizer.graph for follower in followers.values()]
        runtime.counters["keyframes"] = sum(len(graph.log) for graph in graphs)
        runtime.counters["refused_fixes"] = sum(graph.receiver.refused for graph in graphs)
        runtime.counters["solver_failures"] = sum(graph.solver.failures for graph in graphs)
        runtime.stopping.wait(0 if any(busy) else _REST_SECONDS)

    keep_serving(runtime, store, step)


class _Follower:
    def __init__(self, runtime: Runtime, records: MapStore) -> None:
        self._runtime, self._records = runtime, records
        view, vetoes = MapView(records).refresh(), records.vetoes()
        done, settled = view.solution, None
        if done and done.is_settled and done.vetoes == len(vetoes):
            settled = Placement(view.poses[: done.nodes].copy(), list(view.corrections.values()), done.georeference)
        self.optimizer = Optimizer(runtime.settings, settled, vetoes)
        self._publication = Publication(records.name)
        self._cursor = b"0"
        self._published, self._published_map = done, settled
        self._next_publication = 0.0

    def step(self) -> bool:
        """Whether there is more to do at once."""
        records, optimizer, graph = self._records, self.optimizer, self.optimizer.graph
        ends = records.ended_runs()  # read first: a run's end is stored after all its keyframes
        nodes, vetoes = records.node_count(), records.vetoes()
        done = self._published
        if done and (nodes, len(vetoes), len(ends)) == (done.nodes, done.vetoes, done.ended_runs):
            return False
        keyframes = records.keyframes(optimizer.received)
        searches, self._cursor = records.searches(self._cursor)
        optimizer.receive(keyframes, searches)
        optimizer.veto(vetoes)
        deadline = time.monotonic() + _LONGEST_STEP
        while (is_busy := optimizer.advance()) and time.monotonic() < deadline:
            pass
        if done and len(graph.log) < done.nodes:  # still replaying after a restart
            return is_busy
        ended_runs = done.ended_runs if done else 0
        if len(graph.log) == optimizer.received and (len(ends) > ended_runs or graph.log.runs.keys() <= ends.keys()):
            optimizer.finish(records.clouds)
            self._publish(len(vetoes), len(ends))
        elif time.monotonic() > self._next_publication and (len(graph.log), len(vetoes)) != (
            (done.nodes, done.vetoes) if done else (0, 0)
        ):
            began = time.monotonic()
            self._publish(len(vetoes), ended_runs)
            # Reading every pose takes longer as the map grows, so it is held to a tenth of the time.
            self._next_publication = began + 10 * (time.monotonic() - began)
        return is_busy

    def _publish(self, vetoes: int, ended_runs: int) -> None:
        placement, version = self.optimizer.placement(), self._published.version + 1 if self._published else 1
        blocks = self._publication.changed_blocks(placement.poses, version)
        settled = self.optimizer.settled
        solution = Solution(
            map=self._records.name,
            version=version,
            revision=self._published.revision
            if self._published and settled and settled is self._published_map
            else version,
            is_settled=settled is not None,
            located={
                run_id: guest.first_found
                for run_id, guest in self.optimizer.guests.items()
                if guest.first_found is not None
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
        self._published, self._published_map = solution, settled

"""Solves and keeps up the maps whose leases it holds. A restart, or another instance, goes on from the checkpoints."""

import os
from collections.abc import Callable

from loopline_graph.follower import MapFollower, is_up_to_date
from loopline_graph.thresholds import SERVICE
from loopline_shared.config.settings import Settings
from loopline_shared.runtime import Runtime
from loopline_shared.store.keyframe_log import KeyframeGone
from loopline_shared.store.redis import Leases, MapStates, MapStore, Store, Superseded, keep_serving


def serve(runtime: Runtime) -> None:
    os.nice(SERVICE.niceness)
    store = Store.of(runtime.settings)
    leases = Leases(store, "graph", runtime.instance)
    maps = MapStates(store, lambda records: _LeasedMap(runtime.settings, records, show_life), leases)

    def show_life() -> None:
        """Keeps a health check from killing a long refinement, which would then begin again for ever."""
        if beat := runtime.pulse():
            store.write(heartbeats=[beat])

    def step() -> None:
        maps.keep_only(leases.held)
        waits = [SERVICE.idle_wait]
        for name in sorted(leases.held):
            try:
                waits.append(maps.get(name).step())
            except (Superseded, KeyframeGone):  # the map is another instance's now, or was replaced
                maps.forget(name)
            except Exception:
                try:
                    if not maps.is_outdated(name):
                        raise
                finally:
                    maps.forget(name)
        graphs = [each.follower.optimizer.graph for each in maps.values() if each.follower]
        runtime.counters["maps"] = len(leases.held)
        runtime.counters["keyframes"] = sum(graph.log.end for graph in graphs)
        runtime.counters["submaps"] = sum(len(graph.submaps) for graph in graphs)
        runtime.counters["refused_fixes"] = sum(graph.head.gnss.outliers for graph in graphs)
        runtime.counters["solver_failures"] = sum(graph.head.solver_failures for graph in graphs)
        runtime.stopping.wait(min(waits))

    with leases:
        keep_serving(runtime, store, step)


class _LeasedMap:
    """Loads a map's graph only once there is something to do."""

    def __init__(self, settings: Settings, records: MapStore, on_progress: Callable[[], None]) -> None:
        self._settings, self._records, self._on_progress = settings, records, on_progress
        self._stored = records.solution()
        self.follower: MapFollower | None = None

    def step(self) -> float:
        """Does some of the work, and returns the seconds after which to come back."""
        counts = self._records.counts()
        if is_up_to_date(self.follower.solution if self.follower else self._stored, counts):
            return SERVICE.idle_wait
        self.follower = self.follower or MapFollower(self._settings, self._records, self._on_progress)
        if self.follower.step(counts):
            return 0.0
        return SERVICE.search_wait if self.follower.is_awaited(counts) else SERVICE.idle_wait

"""Takes keyframes from the shared queue and writes what it finds. Any number of these may run, on any host."""

import os
import time
from typing import NamedTuple

from loopline_loops.detector import Detector
from loopline_loops.recognition.corrected_poses import NotReady
from loopline_loops.thresholds import SERVICE
from loopline_loops.warm_up import warm_up
from loopline_shared.messages import LoopSearch
from loopline_shared.runtime import Runtime
from loopline_shared.store.keyframe_log import KeyframeGone
from loopline_shared.store.redis import (
    Job,
    MapStates,
    MapStore,
    RecordsAway,
    Store,
    Superseded,
    WorkQueue,
    keep_serving,
    warn_of_absence,
)


class _SearchedMap(NamedTuple):
    """Pairs a map's detector with the store that it writes to."""

    detector: Detector
    records: MapStore


def serve(runtime: Runtime) -> None:
    store = Store.of(runtime.settings)
    work = WorkQueue(store, runtime.instance)

    def open_map(records: MapStore) -> _SearchedMap:
        detector = Detector(runtime.settings.loops, records)
        records.claim_descriptor_type(detector.places.recogniser.name)
        return _SearchedMap(detector, records)

    maps = MapStates(store, open_map)

    def search(job: Job, detector: Detector) -> LoopSearch:
        try:
            if not job.is_poison:
                return detector.search(job.node)
            reason = "every detector that took it died"
        except KeyframeGone:
            raise
        except (ValueError, ArithmeticError, LookupError) as error:  # it would fail the same way anywhere
            runtime.log.exception("cannot search keyframe %d", job.node)
            reason = repr(error)
        runtime.log.warning("keyframe %d of map %s is set aside: %s", job.node, job.map.name, reason)
        return detector.set_aside(job.node, reason)

    def finish(job: Job, detector: Detector, records: MapStore) -> bool:
        """Tells whether the job is done. If not, it waits for others, or met an edition that was replaced meanwhile."""
        try:
            found = search(job, detector)
        except NotReady:
            return False
        except KeyframeGone:
            found = None
        if found and records.add_search(found, detector.edition):
            runtime.counters["keyframes"] += 1
            runtime.counters["loops"] += len(found.loops)
            return True
        is_gone = records.headers([job.node]) == [None]
        if is_gone:
            records.drop_job(job.node)
        return is_gone

    def step() -> None:
        opened: dict[str, _SearchedMap] = {}  # once for all these jobs; a write fails if its map is replaced meanwhile
        for job in work.take(SERVICE.queue_wait):
            began = time.thread_time()
            try:
                searched = opened.pop(job.map.name, None) or maps.get(job.map.name)
                if not finish(job, *searched):
                    work.defer(job)
                opened[job.map.name] = searched
            except RecordsAway as error:  # a job that was dropped here would in the end be set aside
                work.defer(job)
                warn_of_absence(runtime, error)
                runtime.stopping.wait(SERVICE.queue_wait)
            except Superseded:
                maps.forget(job.map.name)
            except Exception:
                if not maps.is_outdated(job.map.name):
                    raise
            runtime.counters["search_seconds"] += time.thread_time() - began
        maps.keep_only(work.map_names)

    warm_up(runtime.settings.loops)
    os.nice(SERVICE.niceness)
    keep_serving(runtime, store, step)

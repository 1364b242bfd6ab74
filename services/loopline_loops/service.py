"""Takes keyframes from the shared queue and writes what it finds. Any number of these may run, on any host."""

import os
import time

from loopline_loops.detector import Detector
from loopline_loops.thresholds import SERVICE
from loopline_loops.warm_up import warm_up
from loopline_shared.messages import LoopSearch
from loopline_shared.runtime import Runtime
from loopline_shared.store.redis import Job, MapStore, Store, WorkQueue, keep_serving


def serve(runtime: Runtime) -> None:
    store = Store.of(runtime.settings)
    work = WorkQueue(store, runtime.instance)
    detectors: dict[str, Detector] = {}

    def detector_for(records: MapStore) -> Detector:
        if records.name not in detectors:
            detector = Detector(runtime.settings.loops, records)
            records.claim_descriptor_type(detector.places.recogniser.name)
            detectors[records.name] = detector
        return detectors[records.name]

    def search(job: Job) -> LoopSearch:
        detector = detector_for(job.map)
        try:
            if not job.is_poison:
                return detector.search(job.node)
            reason = "every detector that took it died"
        except (ValueError, ArithmeticError, LookupError) as error:  # it would fail the same way anywhere
            runtime.log.exception("cannot search keyframe %d", job.node)
            reason = repr(error)
        runtime.log.warning("keyframe %d of map %s is set aside: %s", job.node, job.map.name, reason)
        return detector.set_aside(job.node, reason)

    def step() -> None:
        for job in work.take(SERVICE.queue_wait):
            began = time.thread_time()
            found = search(job)
            job.map.add_search(found)
            runtime.counters["keyframes"] += 1
            runtime.counters["loops"] += len(found.loops)
            runtime.counters["search_seconds"] += time.thread_time() - began

    warm_up(runtime.settings.loops)
    os.nice(SERVICE.niceness)
    keep_serving(runtime, store, step)

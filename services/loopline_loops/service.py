"""Takes keyframes from the shared queue and writes what it finds. Any number of these may run, on any host."""

import time

from loopline_loops.detector import Detector
from loopline_loops.warm_up import warm_up
from loopline_shared.runtime import Runtime
from loopline_shared.store import MapStore, Store, WorkQueue, keep_serving


def serve(runtime: Runtime) -> None:
    store = Store(runtime.settings.network.redis)
    work = WorkQueue(store, runtime.instance)
    detectors: dict[str, Detector] = {}

    def detector_for(records: MapStore) -> Detector:
        if records.name not in detectors:
            detector = Detector(runtime.settings.loops, records)
            records.claim_descriptor_type(detector.places.recogniser.name)
            detectors[records.name] = detector
        return detectors[records.name]

    def step() -> None:
        for job in work.take(0.1):
            began = time.thread_time()
            search = detector_for(job.map).search(job.node)
            job.map.add_search(search)
            runtime.counters["keyframes"] += 1
            runtime.counters["loops"] += len(search.loops)
            runtime.counters["search_seconds"] += time.thread_time() - began

    warm_up()
    keep_serving(runtime, store, step)

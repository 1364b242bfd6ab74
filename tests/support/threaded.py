"""Real services as threads of the test's process, which start far sooner than processes do."""

import threading
from contextlib import contextmanager
from importlib import import_module

from loopline_shared.config.settings import Settings
from loopline_shared.messages import LoopSearch
from loopline_shared.runtime import Runtime
from loopline_shared.store.redis import Store, WorkQueue, keep_serving


def find_no_loops(runtime):
    """Stands in for the loop detector, whose kernels take seconds to load."""
    store = Store.of(runtime.settings)
    work = WorkQueue(store, runtime.instance)

    def step():
        for job in work.take(0.05):
            if keyframe := job.map.headers([job.node])[0]:
                job.map.add_search(LoopSearch(**keyframe.ids, node=job.node, loops=[], refusals=[]))

    keep_serving(runtime, store, step)


@contextmanager
def serving(site, *names):
    """Yields each service's Runtime by name."""
    runtimes = {name: Runtime(name, Settings().changed(site.settings | {"spool.folder": None})) for name in names}
    serve = {
        name: find_no_loops if name == "loops" else import_module(f"loopline_{name}.service").serve for name in names
    }
    threads = [threading.Thread(target=serve[name], args=(runtimes[name],), daemon=True) for name in names]
    for thread in threads:
        thread.start()
    try:
        yield runtimes
        assert all(thread.is_alive() for thread in threads)
    finally:
        for runtime in runtimes.values():
            runtime.stopping.set()
        for thread in threads:
            thread.join()

"""Imports in the launcher what several processes need, so that the services forked from then on have it for free.

What only one service needs is left to that service, which imports it on another core.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module


@contextmanager
def importing() -> Iterator[None]:
    """Keeps the garbage collector from what is made meanwhile: it lasts, and to search it takes a tenth of the time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def preload_for_ingest() -> None:
    _preload("numpy.ma", "numpy.random")  # NumPy imports them at their first use


def preload_for_odometry() -> None:
    _preload("loopline_shared.registration.icp", "loopline_shared.relocalization.drift")
    with suppress(Exception):
        import_module("loopline_shared.kernels.jit").prepare_loading()


def preload_for_server() -> None:
    """Imports what writes the result, which has most of the map server, and what the graph and the detectors share."""
    _preload("loopline.results.files", "scipy.linalg", "scipy.sparse")


def _preload(*modules: str) -> None:
    with importing(), suppress(Exception):  # a service meets the same error, and reports it
        for module in modules:
            import_module(module)

"""Spreads work over the cores, and holds only a few results at a time."""

import os
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from loopline.dense.thresholds import WORKERS

Item = TypeVar("Item")
Result = TypeVar("Result")


def on_all_cores(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    most_threads: int = WORKERS.most_threads,
    ahead: int = WORKERS.waiting_results,
) -> Generator[Result, None, None]:
    """Yields `work` of each item, in order. The kernels release the interpreter's lock, so threads are enough.

    The caller's thread reads `items`: one for each thread, and `ahead` more.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = min(cores, most_threads)
    pool, pending = ThreadPoolExecutor(workers), deque[Future[Result]]()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > workers + ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def switching_often() -> Iterator[None]:
    """Lets a thread that returns from a kernel take the interpreter's lock soon, and not leave its core idle."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(WORKERS.switch_seconds)
    try:
        yield
    finally:
        sys.setswitchinterval(usual)

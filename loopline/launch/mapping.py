"""The steps that `run` and `up` share: start everything, follow the work, and wind down without losing any."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

from loopline.launch.stack import Stack
from loopline.results.folder import ResultFolder
from loopline_shared.messages import EndOfInput
from loopline_shared.settings import Settings
from loopline_shared.store import StoreUnavailable
from loopline_shared.transport import Channel

_WIND_DOWN_SECONDS, _STILL_SECONDS = 60, 3


class Progress(NamedTuple):
    scans: int = 0
    scans_expected: int = 0
    keyframes: int = 0
    searched: int = 0
    done: bool = False  # the input has ended, and all its work is in the solution


def start_mapping(stack: Stack, prepare_folder: Callable[[], None]) -> None:
    """The folder is touched only once the input has opened, so bad input costs no earlier result."""
    if stack.settings.input.path:
        stack.start("ingest")
    stack.start("odometry")
    if stack.settings.input.path:
        stack.wait_until_ready("ingest")
    prepare_folder()
    stack.start_store()
    stack.start("maps", "graph", "gateway", *(["loops"] if stack.settings.loops.enabled else []))


def read_progress(stack: Stack) -> Progress:
    records = stack.store.map(stack.settings.map.name)
    try:
        counters = {beat.service: beat.counters for beat in stack.store.heartbeats()}
        ends, solution, keyframes = records.ended_runs(), records.solution(), records.node_count()
        searched = records.search_count()
    except StoreUnavailable:
        return Progress()
    ended = any(end.input_ended for end in ends.values())
    solved = solution is not None and (solution.ended_runs, solution.nodes) == (len(ends), keyframes)
    return Progress(
        round(counters.get("odometry", {}).get("scans", 0)),
        round(counters.get("ingest", {}).get("scans_expected", 0)),
        keyframes,
        searched,
        ended and solved,
    )


class EndWatch:
    """If odometry died with the end of the input in its queue, nobody else would ever tell its successor."""

    def __init__(self, stack: Stack) -> None:
        self._stack, self._seen, self._since = stack, Progress(), time.monotonic()

    def check(self, progress: Progress) -> None:
        stack = self._stack
        if progress != self._seen or stack.children["ingest"].status is None or not stack.deaths["odometry"]:
            self._seen, self._since = progress, time.monotonic()
        elif time.monotonic() - self._since > _STILL_SECONDS:
            odometry = Channel("push", 1, stack.settings).dial(stack.settings.network.sensors)
            odometry.send(EndOfInput(), timeout=1)
            odometry.close(linger=1)
            self._since = time.monotonic()


def write_result(
    stack: Stack, folder: ResultFolder, settings: Settings, began: float | None = None
) -> dict[str, Any] | None:
    records, restarts = stack.store.map(settings.map.name), len(stack.deaths["odometry"])
    lost = [f"odometry was restarted {restarts} times; each began a new run, and lost the scans in its queue"]
    return stack.despite_restarts(lambda: folder.write(records, settings, began, lost if restarts else []))


def wind_down(stack: Stack) -> None:
    """Stops the input and lets the server finish what it has. A second interrupt cuts that short."""
    stack.stop("ingest")
    stack.stop("odometry")
    records, interrupts = stack.store.map(stack.settings.map.name), stack.interrupts
    deadline = time.monotonic() + _WIND_DOWN_SECONDS
    while stack.interrupts == interrupts and time.monotonic() < deadline:
        if not stack.despite_restarts(records.ended_runs) or read_progress(stack).done:
            return
        stack.watch(0.05)

"""Holds what `run` and `up` share: starting the services, following their work, and writing the result."""

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, Self

from loopline.launch.console import show_log
from loopline.launch.saved import start_saved_store
from loopline.launch.stack import Stack
from loopline.results.folder import ResultFolder
from loopline.thresholds import LAUNCH
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError, LooplineError
from loopline_shared.messages import EndOfInput
from loopline_shared.store.redis import StoreUnavailable
from loopline_shared.transport.channel import Channel


class Folders(NamedTuple):
    """Names the result folder and an earlier map, and says whether a result may be replaced."""

    output: Path | None
    earlier: Path | None = None  # --map
    force: bool = False


class Progress(NamedTuple):
    """Counts the work done on this input so far."""

    scans: int = 0
    scans_expected: int = 0
    keyframes: int = 0
    searched: int = 0
    done: bool = False  # the input has ended, and all its work is in the solution


class Mapping(ExitStack):
    """Runs the services on one input for as long as its `with` block lasts."""

    def __init__(self, settings: Settings, folders: Folders, overrides: dict[str, Any]) -> None:
        """`overrides` hold for the children, but are not the result's settings."""
        super().__init__()
        self.settings = settings
        self._folders = folders
        self._overrides = overrides
        self._earlier_runs: set[str] = set()
        self._earlier_nodes = 0
        self._began = time.monotonic()
        self._last_progress = Progress()
        self._last_progress_at = self._began
        self.causes: list[str] = []  # why nothing was mapped

    def __enter__(self) -> Self:
        super().__enter__()
        try:
            self._start()
        except BaseException:
            self.close()
            raise
        return self

    def _start(self) -> None:
        """Starts the services. The output is touched only once the input has opened, so bad input costs no result."""
        output, earlier, force = self._folders
        saved = self._open_earlier(earlier, output) if earlier else None
        if self.settings.map.localize and not (saved and self.settings.loops.enabled):
            raise InputError("--localize needs --map DIR, and cannot go with --no-loops")
        self.folder = self.enter_context(ResultFolder(output)) if output else None
        if self.folder:
            source = Path(self.settings.input.path) if self.settings.input.path else None
            self.folder.check_writable(force=force, source=source)
        data = self.folder.store if self.folder and not self.settings.map.localize else None
        self.stack = stack = self.enter_context(Stack(self.settings.changed(self._overrides), data, show_log))
        if self.settings.input.path:
            stack.start("ingest", "odometry")
            stack.wait_until_ready("ingest")
        else:
            stack.start("odometry")
        if self.folder:
            self.folder.create(self.settings)
        if saved:
            self._load(saved)
        else:
            stack.start_store()
        self._records = stack.store.map(self.settings.map.name)
        stack.start("maps", "graph", "gateway")
        if self.settings.loops.enabled:
            stack.start("loops")

    def _open_earlier(self, earlier: Path, output: Path | None) -> ResultFolder:
        if output and (
            output.resolve() == earlier.resolve() or output.resolve().is_relative_to((earlier / "store").resolve())
        ):
            raise InputError("--map is only read, so the result needs a folder of its own")
        saved = self.enter_context(ResultFolder(earlier))
        saved_settings = saved.open()
        if saved_settings.loops.descriptor == "none" and self.settings.map.localize and not self.settings.map.hint:
            raise InputError(
                f"{earlier} was mapped with loops.descriptor=none, so no place in it can be recognised; "
                "say where the run starts with --set 'map.hint=[x, y]', or map it again with the default preset"
            )
        self.settings = self.settings.changed(
            {
                "map.name": saved_settings.map.name,
                "loops.descriptor": saved_settings.loops.descriptor,
                "loops.weights": self.settings.loops.weights or saved_settings.loops.weights,
            }
        )
        return saved

    def _load(self, saved: ResultFolder) -> None:
        try:
            log = start_saved_store(self.stack, saved)
        except InputError:
            self.stack.stop("store")
            if self.folder:
                self.folder.discard()
            raise
        self._earlier_nodes = log.end
        self._earlier_runs = log.records.keys() | self.stack.store.map(self.settings.map.name).ended_runs().keys()
        self.stack.store.map(self.settings.map.name).forget_live_poses()

    def progress(self) -> Progress:
        try:
            counters = {beat.service: beat.counters for beat in self.stack.store.heartbeats()}
            ends = self._records.ended_runs()
            solution = self._records.solution()
            nodes = self._records.node_count()
            searched = self._records.search_count()
        except StoreUnavailable:
            return Progress()
        has_ended = any(end.input_ended and end.robot == self.settings.robot for end in self._new(ends))
        progress = Progress(
            scans=round(counters.get("odometry", {}).get("scans", 0)),
            scans_expected=round(counters.get("ingest", {}).get("scans_expected", 0)),
            keyframes=nodes - self._earlier_nodes,
            searched=max(searched - self._earlier_nodes, 0),
            done=has_ended and solution is not None and (solution.ended_runs, solution.nodes) == (len(ends), nodes),
        )
        if not has_ended:
            self._repeat_lost_end(progress)
        return progress

    def wind_down(self) -> None:
        """Stops the input and lets the server finish what it has. A second interrupt cuts that short."""
        stack = self.stack
        stack.stop("ingest")
        stack.stop("odometry")
        interrupts = stack.interrupts
        deadline = time.monotonic() + LAUNCH.wind_down_seconds
        while stack.interrupts == interrupts and time.monotonic() < deadline:
            ends = self._new(stack.despite_restarts(self._records.ended_runs))
            if not any(end.input_ended and end.robot == self.settings.robot for end in ends) or self.progress().done:
                return
            stack.watch(LAUNCH.wind_down_poll_seconds)

    def write_result(self, *, timed: bool) -> dict[str, Any] | None:
        """Stops the services, writes the result and returns its summary; None, and no result, if nothing was mapped."""
        from loopline.results.files import CommandContext, write_files  # slow to import, and not needed until now

        stack, folder = self.stack, self.folder
        restarts = len(self.stack.deaths["odometry"])
        stack.stop(*(name for name in stack.children if name != "store"))
        lost = [f"odometry was restarted {restarts} times; each began a new run, and lost the scans in its queue"]
        context = CommandContext(self._earlier_runs, self._began if timed else None, lost if restarts else [])
        summary = None
        self.causes = [
            warning for end in self._new(stack.despite_restarts(self._records.ended_runs)) for warning in end.warnings
        ]
        if folder and stack.despite_restarts(self._records.node_count) > self._earlier_nodes:
            try:
                summary = stack.despite_restarts(
                    lambda: write_files(folder.path, self._records, self.settings, context)
                )
            except OSError as error:
                raise LooplineError(
                    f"cannot write to {folder.path}: {error.strerror}. The map is safe in store/"
                ) from None
        stack.stop("store")
        if folder and summary:
            folder.seal()
        elif folder:
            folder.discard()
        return summary

    def _new(self, ends: dict[str, Any]) -> list[Any]:
        """Returns the ends of the runs that the earlier map did not have."""
        return [end for run_id, end in ends.items() if run_id not in self._earlier_runs]

    def _repeat_lost_end(self, progress: Progress) -> None:
        """Sends the end of the input again if odometry died with it in its queue, as nothing else would."""
        stack = self.stack
        ingest = stack.children.get("ingest")
        ingest_has_ended = ingest is not None and ingest.status is not None
        if progress != self._last_progress or not ingest_has_ended or not stack.deaths["odometry"]:
            self._last_progress = progress
            self._last_progress_at = time.monotonic()
        elif time.monotonic() - self._last_progress_at > LAUNCH.stalled_seconds:
            odometry = Channel("push", 1, stack.settings).dial(stack.settings.network.sensors)
            odometry.send(EndOfInput(), timeout=LAUNCH.resend_seconds)
            odometry.close(linger=LAUNCH.resend_seconds)
            self._last_progress_at = time.monotonic()

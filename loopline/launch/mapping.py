"""Holds what `run` and `up` share: starting the services, following their work, and writing the result."""

import time
from pathlib import Path
from typing import Any, NamedTuple

from loopline.launch.console import show_log
from loopline.launch.lifetime import StartedOnEntry
from loopline.launch.live_recording import LiveRecording
from loopline.launch.preloading import preload_for_ingest, preload_for_odometry, preload_for_server
from loopline.launch.saved import (
    load_saved_store,
    note_inherited_runs,
    require_keyframes,
    run_ids,
    save,
    write_result_files,
)
from loopline.launch.stack import Stack
from loopline.results.folder import ResultFolder
from loopline.thresholds import LAUNCH
from loopline_shared.config.settings import NetworkSettings, Settings
from loopline_shared.errors import InputError, LooplineError
from loopline_shared.messages import EndOfInput
from loopline_shared.store.redis import StoreUnavailable
from loopline_shared.store.redis.images.catalog import edits_of
from loopline_shared.store.redis.images.snapshots import all_snapshots
from loopline_shared.transport.channel import Channel


class Folders(NamedTuple):
    """Names the result folder and an earlier map, and says whether a result may be replaced or resumed."""

    output: Path | None
    earlier: Path | None = None  # --map
    force: bool = False
    may_resume: bool = False  # go on with the map that `output` holds


class Progress(NamedTuple):
    """Counts the work done on this input so far."""

    scans: int = 0
    scans_expected: int = 0
    keyframes: int = 0
    searched: int = 0
    done: bool = False  # the input has ended, and all its work is in the solution


class Mapping(StartedOnEntry):
    """Runs the services on one input for as long as its `with` block lasts."""

    def __init__(
        self, settings: Settings, folders: Folders, overrides: dict[str, Any], *, is_batch: bool = False
    ) -> None:
        """`overrides` hold for the children, but are not the result's settings.

        A batch maps one input into a new result, and few are ever watched.
        """
        super().__init__()
        self.recording = LiveRecording(settings.input) if settings.input.record else None
        self.settings = settings.changed({"input.record": None})  # so that config.yaml can replay the recording
        self._folders, self._is_batch = folders, is_batch
        self._overrides = overrides | {"input.record": self.recording and str(self.recording.path)}
        self._earlier_runs: set[str] = set()
        self._earlier_nodes = 0
        self._began = time.monotonic()
        self._last_progress = Progress()
        self._last_progress_at = self._began
        self.causes: list[str] = []  # why nothing was mapped

    def _start(self) -> None:
        """Starts the services. The output is touched only once the input has opened, so bad input costs no result."""
        output, earlier, force, may_resume = self._folders
        self.folder = folder = self.enter_context(ResultFolder(output)) if output else None
        localize = self.settings.map.localize
        self.is_resumed = bool(folder and may_resume and not force and not localize and folder.store.holds_map())
        if localize and not earlier:
            if not self.settings.map.folder:
                raise InputError("--localize needs --map, with a result folder or a point cloud")
            earlier = Path(self.settings.map.folder).expanduser()
        is_cloud = localize and earlier is not None and earlier.is_file()
        saved = self._open_earlier(earlier, output) if earlier and not (self.is_resumed or is_cloud) else None
        if folder and self.is_resumed:
            self._take_settings_of(folder)
            folder.lock_for_writing()
        elif folder:
            folder.check_writable(force=force, source=Path(path) if (path := self.settings.input.path) else None)
        if self.recording:
            self.recording.check_writable(folder, is_resumed=self.is_resumed)
        if localize and earlier:
            self._prepare_localization(earlier)
        data = folder.store.path if folder and not localize else None
        settings = self.settings.changed(self._overrides)
        is_synced = not (self._is_batch and _can_be_repeated(settings))
        self.stack = stack = self.enter_context(Stack(settings, data, show_log, is_synced=is_synced))
        self._records = stack.store.map(self.settings.map.name)
        if self.settings.input.path:
            preload_for_ingest()
            stack.start("ingest")
        preload_for_odometry()
        stack.start("odometry")
        if self.settings.input.path:
            stack.wait_until_ready("ingest")
        if folder and self.is_resumed:
            self._resume(folder)
        else:
            self._begin(saved)
        self._earlier_nodes = self._records.node_count()
        self._first_state = self._store_state()
        self._earlier_runs = run_ids(self._records) | self._records.ended_run_ids()
        self._records.forget_live_poses()
        if self.recording and folder:
            self.recording.begin(folder, self._earlier_runs - self._records.inherited_runs())
        self._start_server()

    def _start_server(self) -> None:
        stack, waiting = self.stack, ["graph", *["loops"] * self.stack.settings.loops.enabled]
        if self._is_batch:
            stack.start_gateway_when_asked_for()
            waiting.insert(0, "maps")
        else:  # the first pose needs only these, so the others leave them the cores
            stack.start("gateway", "maps")
            stack.wait_until_ready("gateway")
        preload_for_server()
        stack.start(*waiting)

    def _open_earlier(self, earlier: Path, output: Path | None) -> ResultFolder:
        if output and (
            output.resolve() == earlier.resolve() or output.resolve().is_relative_to((earlier / "store").resolve())
        ):
            raise InputError("--map is only read, so the result needs a folder of its own")
        saved = self.enter_context(ResultFolder(earlier))
        self._take_settings_of(saved)
        return saved

    def _prepare_localization(self, source: Path) -> None:
        """Gives odometry the map's tiles, and lets a result hold the whole trajectory."""
        from loopline.localizing.sources import tiles_of

        self._overrides = self._overrides | {"map.folder": str(tiles_of(source).path)}
        if self.settings.input.path:  # else a robot of version 1 may dial in, which the detectors localize
            self._overrides["loops.enabled"] = False
        if self.folder:
            self._overrides["map.localized_scans"] = self.settings.map.trajectory_scans

    def _take_settings_of(self, saved: ResultFolder) -> None:
        """Opens a result, and takes over the settings that are fixed for its map."""
        saved_settings = saved.open()
        self.settings = self.settings.changed(
            {
                "map.name": saved_settings.map.name,
                "loops.descriptor": saved_settings.loops.descriptor,
                "loops.weights": self.settings.loops.weights or saved_settings.loops.weights,
            }
        )

    def _begin(self, saved: ResultFolder | None) -> None:
        if self.folder:
            self.folder.create(self.settings)
        if not saved:
            self.stack.start_store()
            return
        try:
            load_saved_store(self.stack, saved)
            require_keyframes(self.stack, saved)
        except (LooplineError, KeyboardInterrupt):
            self.stack.stop("store")
            if self.folder:
                self.folder.discard()
            raise
        self._records.inherit_runs(run_ids(self._records))

    def _resume(self, folder: ResultFolder) -> None:
        is_format_1, was_killed = folder.store.is_format_1, folder.store.manifest is None
        load_saved_store(self.stack, folder, with_snapshots=True)
        earlier = self._folders.earlier
        if earlier and was_killed and not self.stack.store.map_names():
            self.stack.stop("store")  # it was killed while it loaded that map, so it has nothing of its own
            self.is_resumed = False
            folder.check_writable(force=True, source=None)
            self._begin(self._open_earlier(earlier, folder.path))
            return
        if is_format_1:
            note_inherited_runs(self._records, folder)
        folder.write_settings(self.settings)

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
        while stack.interrupts == interrupts and time.monotonic() < deadline and stack.despite_restarts(self._is_busy):
            stack.watch(LAUNCH.wind_down_poll_seconds)

    def write_result(self, *, timed: bool) -> dict[str, Any] | None:
        """Stops the services, writes the result and returns its summary; None if nothing was mapped."""
        stack, folder = self.stack, self.folder
        stack.stop(*(name for name in stack.children if name != "store"))
        self.causes = [
            warning for end in self._new(stack.despite_restarts(self._records.ended_runs)) for warning in end.warnings
        ]
        if not folder:
            return None
        if not self.is_resumed and stack.despite_restarts(self._store_state) == self._first_state:
            stack.stop("store")
            folder.discard()
            return None
        restarts = len(stack.deaths["odometry"])
        lost = f"odometry was restarted {restarts} times; each began a new run, and lost the scans in its queue"
        summary = write_result_files(
            stack, folder, self.settings, self._began if timed else None, [lost] * bool(restarts)
        )
        new_runs = [run_id for run_id in summary["run_ids"] if run_id not in self._earlier_runs] if summary else []
        if stack.keeps_data:
            save(stack, folder)
        if self.recording:
            self.recording.finish(folder, new_runs)
        elif new_runs:
            folder.remember_recording(self.settings.input, new_runs)
        return summary

    def _is_busy(self) -> bool:
        if any(end.input_ended and end.robot == self.settings.robot for end in self._new(self._records.ended_runs())):
            return not self.progress().done
        solution = self._records.solution()
        left_by_crash = min(self._earlier_nodes, self._records.node_count()) - (solution.nodes if solution else 0)
        return bool(self._records.deletions()) or (self.is_resumed and left_by_crash > 0)

    def _store_state(self) -> object:
        """Returns a value that changes with anything that is worth saving."""
        store = self.stack.store
        if not self.stack.keeps_data:
            return self._records.node_count()
        maps = [records for records in map(store.map, store.map_names()) if records.node_count()]
        return [(records.name, records.node_count(), edits_of(records)) for records in maps], all_snapshots(store)

    def _new(self, ends: dict[str, Any]) -> list[Any]:
        """Returns the ends of the runs that the earlier map did not have."""
        return [end for run_id, end in ends.items() if run_id not in self._earlier_runs]

    def _repeat_lost_end(self, progress: Progress) -> None:
        """Sends the end of the input again if odometry died with it in its queue, as nothing else would."""
        stack = self.stack
        ingest_has_ended = "ingest" in stack.children and not stack.is_running("ingest")
        if progress != self._last_progress or not ingest_has_ended or not stack.deaths["odometry"]:
            self._last_progress = progress
            self._last_progress_at = time.monotonic()
        elif time.monotonic() - self._last_progress_at > LAUNCH.stalled_seconds:
            odometry = Channel("push", 1, stack.settings).dial(stack.settings.network.sensors)
            odometry.send(EndOfInput(), timeout=LAUNCH.resend_seconds)
            odometry.close(linger=LAUNCH.resend_seconds)
            self._last_progress_at = time.monotonic()


def _can_be_repeated(settings: Settings) -> bool:
    """Tells whether all that the store gets comes from a file, since nothing else knows where to dial in."""
    network, usual = settings.network, NetworkSettings()
    is_closed = (network.uplink, network.sensors) == (usual.uplink, usual.sensors)
    return is_closed and settings.input.is_replayed_at_full_speed

"""Runs the server's services on a saved result, and saves it again if a request has changed it."""

import os
from pathlib import Path

from loopline.launch.console import show_log
from loopline.launch.lifetime import StartedOnEntry
from loopline.launch.saved import SavedMapLoader, note_inherited_runs, save, write_result_files
from loopline.launch.stack import Stack
from loopline.results.folder import DENSE_MAP, ResultFolder
from loopline.thresholds import LAUNCH
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError
from loopline_shared.store.redis import MapStore
from loopline_shared.store.redis.images.catalog import edits_of, is_solved
from loopline_shared.store.redis.images.snapshots import all_snapshots


class Serving(StartedOnEntry):
    """Serves tiles from the start of its `with` block. The result is only read, until `save_changes`."""

    def __init__(self, path: Path, asked: Settings, *, will_change: bool = False) -> None:
        super().__init__()
        self.folder = ResultFolder(path)
        self.dense_map = Path(asked.storage.dense_map or path / DENSE_MAP)
        self.is_map_changed = False
        self._asked, self._will_change = asked, will_change

    def _start(self) -> None:
        folder, asked = self.enter_context(self.folder), self._asked
        self._settings = folder.open()
        if self._will_change:
            self._lock_for_writing()
        own = {"network": asked.network, "security": asked.security, "storage": asked.storage}
        # With an input named, the usual ports are left free for a `loopline up` beside this.
        settings = self._settings.model_copy(update=own).changed({"input.path": str(folder.path)})
        settings = settings.changed({"storage.dense_map": str(self.dense_map.absolute())})
        self.stack = stack = self.enter_context(Stack(settings, None, show_log))
        self._loader = self.enter_context(SavedMapLoader(stack, folder.store, with_snapshots=True))
        if folder.store.manifest:  # a journal's store would answer them before its packs are in place
            stack.start("maps", "gateway")
        self._loader.begin()
        if not (self._will_change or any(each.node_count() for each in self._maps()) or all_snapshots(stack.store)):
            raise InputError(f"{folder.store.path} holds no keyframes")
        self._edits, self._snapshots = self._read_edits(), all_snapshots(stack.store)
        if not folder.store.manifest:
            stack.start("maps", "gateway")
        if folder.store.is_format_1:
            note_inherited_runs(stack.store.map(settings.map.name), folder)
        if self._loader.remaining_bytes < LAUNCH.loaded_at_once:
            self._loader.finish()
        stack.wait_until_ready("maps", "gateway")

    def let_tiles_go_first(self) -> None:
        """Waits a moment before a large map's rest is loaded, which would keep the store and one core busy."""
        if self._loader.remaining_bytes:
            self.stack.watch(LAUNCH.head_start_seconds)

    def finish_loading(self) -> None:
        self._loader.finish()

    def watch(self, seconds: float) -> None:
        """Waits a moment, and starts the graph, and the detectors once a map needs them."""
        stack = self.stack
        if "graph" not in stack.children:
            stack.start("graph")
        if "loops" not in stack.children and self._settings.loops.enabled and stack.despite_restarts(self._has_jobs):
            stack.start("loops")
        stack.watch(seconds)

    def save_changes(self) -> bool:
        """Stops the services and saves the result if anything was changed, and tells whether it was."""
        stack = self.stack
        edits, snapshots = stack.despite_restarts(lambda: (self._read_edits(), all_snapshots(stack.store)))
        if (edits, snapshots) == (self._edits, self._snapshots):
            return False
        self._lock_for_writing()
        stack.interrupts = 0
        stack.stop("gateway")
        self.finish_loading()
        while edits != self._edits and not stack.despite_restarts(lambda: all(map(is_solved, self._maps()))):
            stack.check_interrupt()
            self.watch(LAUNCH.wind_down_poll_seconds)
        stack.stop("maps", "graph", "loops")
        name = self._settings.map.name
        if edits.get(name) != self._edits.get(name):
            self.is_map_changed = True
            write_result_files(stack, self.folder, self._settings)
        save(stack, self.folder)
        return True

    def _lock_for_writing(self) -> None:
        if not os.access(self.folder.path, os.W_OK):
            raise InputError(f"{self.folder.path} is read-only, so no change is saved")
        self.folder.lock_for_writing()

    def _maps(self) -> list[MapStore]:
        return [self.stack.store.map(name) for name in self.stack.store.map_names()]

    def _has_jobs(self) -> bool:
        return any(records.search_count() < records.node_count() for records in self._maps())

    def _read_edits(self) -> dict[str, object]:
        return {records.name: edits_of(records) for records in self._maps()}

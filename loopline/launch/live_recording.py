"""Checks where a live input is to be recorded, and tells the result that its scans are there."""

import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from loopline.results.folder import ResultFolder
from loopline.results.recording import RECORDING_FILE, remember_unfinished_recording, remembered_runs
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.store.recorded_input import recorded_files


class LiveRecording:
    """Is the folder that `input.record` names. A resumed map adds to it, and nothing ever deletes from it."""

    def __init__(self, settings: InputSettings) -> None:
        if settings.path and "://" not in settings.path:
            raise InputError(f"only live input is recorded, and {settings.path} is a recording already")
        self.path = Path(os.path.abspath(os.path.expanduser(str(settings.record))))
        self._earlier_runs: list[str] = []  # of the map, whose scans are in this folder

    def check_writable(self, result: ResultFolder | None, *, is_resumed: bool) -> None:
        if result and self.path.resolve().is_relative_to(result.store.path.resolve()):
            raise InputError(f"{result.store.path} is for the map alone; record to another folder")
        existing = next(path for path in (self.path, *self.path.parents) if os.path.exists(path))
        if not existing.is_dir():
            raise InputError(f"cannot record to {self.path}: {existing} is a file")
        if not os.access(existing, os.W_OK | os.X_OK):
            raise InputError(f"cannot record to {self.path}: {existing} is not writable")
        if self.path.is_dir() and recorded_files(self.path) and not is_resumed:
            raise InputError(
                f"{self.path} already holds a recording, which not even --force deletes; "
                "move it away, or name another folder with --record-to"
            )

    def begin(self, result: ResultFolder, own_runs: Collection[str]) -> None:
        """Names the recording in the result now, in case this process is killed. `own_runs` are those it has so far."""
        recorded = remembered_runs(result.path, self.path)
        if recorded is not None:
            self._earlier_runs = recorded or sorted(own_runs)  # none are named after a kill
        if recorded is not None or not (result.path / RECORDING_FILE).exists():
            with suppress(OSError):  # the end tries again, and reports it
                remember_unfinished_recording(result.path, self.path)

    def finish(self, result: ResultFolder, new_runs: Sequence[str]) -> None:
        if run_ids := [*self._earlier_runs, *new_runs]:
            result.remember_recording(InputSettings(path=str(self.path)), run_ids)

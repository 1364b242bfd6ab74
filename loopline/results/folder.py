"""Guards a result folder: one user at a time, and nothing in it replaced unasked."""

import fcntl
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from loopline_shared.configuration import read_saved_settings, to_yaml
from loopline_shared.errors import InputError, LooplineError
from loopline_shared.settings import Settings
from loopline_shared.store import MapStore

_FILES = ("trajectory.tum", "odometry.tum", "loops.csv", "map.pcd", "summary.json", "report.html", "config.yaml")


class ResultFolder:
    def __init__(self, path: Path) -> None:
        self.path, self.store = path, path / "store"
        self._lock: int | None = None
        self._made = self._force = False
        self._warnings: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._lock is not None:
            os.close(self._lock)

    def check_writable(self, *, force: bool, source: Path | None) -> None:
        self._force = force
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file; the result needs a folder")
        taken = [name for name in (*_FILES, "store") if (self.path / name).exists()]
        if taken and not force:
            raise InputError(f"{self.path} already holds a result ({taken[0]}); choose another folder, or add --force")
        if source and any(source.resolve().is_relative_to((self.path / name).resolve()) for name in taken):
            raise InputError(f"the input {source} is part of the result that --force would replace")
        if self.store.is_dir() and any(entry.name != "appendonlydir" for entry in self.store.iterdir()):
            raise InputError(f"{self.store} is not a Loopline store, so --force will not delete it")

    def create(self, settings: Settings) -> None:
        try:
            self._made = not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            self._take_lock(fcntl.LOCK_EX)
            self.check_writable(force=self._force, source=None)  # again, now that nobody else can write
            self._clear()
            (self.path / "config.yaml").write_text(to_yaml(settings), encoding="utf-8")
        except OSError as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror}") from None

    def open(self) -> Settings:
        """For reading; others may read it too."""
        if not self.path.is_dir():
            raise InputError(f"{self.path} is not a folder" if self.path.exists() else f"{self.path} does not exist")
        if not (self.store / "appendonlydir").is_dir():
            raise InputError(f"{self.path} is not a Loopline result: it has no saved map in store/")
        self._take_lock(fcntl.LOCK_SH)
        config = self.path / "config.yaml"
        return read_saved_settings(config) if config.exists() else Settings()

    def write(
        self, records: MapStore, settings: Settings, began: float | None = None, warnings: Sequence[str] = ()
    ) -> dict[str, Any] | None:
        """Writes every file from the store, and returns the summary; None if nothing was mapped."""
        from loopline.results.files import write_files  # slow to import, and not needed until the end

        if not records.node_count():
            self._warnings = [warning for end in records.ended_runs().values() for warning in end.warnings]
            return None
        try:
            return write_files(self.path, records, settings, began, warnings)
        except OSError as error:
            raise LooplineError(f"cannot write to {self.path}: {error.strerror}. The map is safe in store/") from None

    def replace_store(self, newer: Path) -> None:
        staged, old = self.path / "store.new", self.path / "store.old"
        shutil.copytree(newer, staged, dirs_exist_ok=True)
        self.store.rename(old)
        staged.rename(self.store)
        shutil.rmtree(old)

    def discard(self) -> list[str]:
        """Removes a result that holds no scan, and returns the warnings that may say why."""
        self._clear()
        if self._made:
            self.path.rmdir()
        return self._warnings

    def _clear(self) -> None:
        for name in _FILES:
            (self.path / name).unlink(missing_ok=True)
        if self.store.exists():
            shutil.rmtree(self.store)

    def _take_lock(self, mode: int) -> None:
        self._lock = os.open(self.path, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{self.path} is in use by another loopline") from None

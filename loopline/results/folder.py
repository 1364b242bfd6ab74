"""Guards a result folder: one writer at a time, and nothing in it replaced unasked."""

import fcntl
import os
import shutil
from pathlib import Path
from typing import Self

from loopline.results.recording import RECORDING_FILE, remember_recording
from loopline_shared.config.layers import read_saved_settings, to_yaml
from loopline_shared.config.settings import InputSettings, Settings
from loopline_shared.errors import InputError
from loopline_shared.store.packs.manifest import MANIFEST
from loopline_shared.store.packs.saved_store import SavedStore
from loopline_shared.store.packs.storage import write_durably

_MAP_FILES = ("trajectory.tum", "odometry.tum", "loops.csv", "map.pcd", "summary.json", "report.html")
_SETTINGS = "config.yaml"
DENSE_MAP = "dense.copc.laz"  # which `run --dense` writes, and the viewer shows


def dense_files(cloud: Path) -> tuple[Path, Path, Path]:
    """Returns the paths of a dense map, of its refined trajectory and of its thickness report."""
    return cloud, cloud.with_name(f"{cloud.name}.tum"), cloud.with_name(f"{cloud.name}.thickness.json")


class ResultFolder:
    """Creates or opens a result folder, and holds a lock on it until its `with` block ends."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.store = SavedStore(path / "store")
        self._lock: int | None = None
        self._made = False
        self._force = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._lock is not None:
            os.close(self._lock)

    def check_writable(self, *, force: bool, source: Path | None) -> None:
        self._force = force
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file; the result needs a folder")
        taken = [name for name in (*_MAP_FILES, DENSE_MAP, _SETTINGS, "store") if (self.path / name).exists()]
        if taken and not force:
            raise InputError(f"{self.path} already holds a result ({taken[0]}); choose another folder, or add --force")
        if source and any(source.resolve().is_relative_to((self.path / name).resolve()) for name in taken):
            raise InputError(f"the input {source} is part of the result that --force would replace")
        if self.store.holds_other_files():
            raise InputError(f"{self.store.path} is not a Loopline store, so --force will not delete it")

    def create(self, settings: Settings) -> None:
        try:
            self._made = not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            self._take_lock(fcntl.LOCK_EX)
            self.check_writable(force=self._force, source=None)  # again, now that nobody else can write
            self._clear()
        except OSError as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror}") from None
        self.write_settings(settings)

    def write_settings(self, settings: Settings) -> None:
        try:
            write_durably(self.path / _SETTINGS, to_yaml(settings).encode())
        except OSError as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror}") from None

    def remember_recording(self, settings: InputSettings, run_ids: list[str]) -> None:
        """Notes the recording that these runs were made of, for the dense map."""
        try:
            remember_recording(self.path, settings, run_ids)
        except OSError as error:
            raise InputError(f"cannot write {self.path / RECORDING_FILE}: {error.strerror}") from None

    def open(self) -> Settings:
        """Opens the result for reading, which others may do too, and returns its settings."""
        if not self.path.is_dir():
            raise InputError(f"{self.path} is not a folder" if self.path.exists() else f"{self.path} does not exist")
        try:
            self._take_lock(fcntl.LOCK_SH)
            if not self.store.holds_map():
                raise InputError(f"{self.path} is not a Loopline result with a map: it has no store/{MANIFEST}")
            self.store.open()
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
        if (self.path / _SETTINGS).exists():
            return read_saved_settings(self.path / _SETTINGS)
        names = list(self.store.manifest.maps) if self.store.manifest else []  # as in an archive that was unpacked
        return Settings().changed({"map.name": names[0]} if len(names) == 1 else {})

    def lock_for_writing(self) -> None:
        self._take_lock(fcntl.LOCK_EX)

    def remove_outdated_clouds(self) -> None:
        """Removes what a change of the map outdates: the dense map, and the clouds of frames that may now be joined."""
        for path in (*self.path.glob("map-separate-*.pcd"), *dense_files(self.path / DENSE_MAP)):
            path.unlink(missing_ok=True)

    def remove_map_files(self) -> None:
        """Removes the files that are made from the map."""
        self.remove_outdated_clouds()
        for name in _MAP_FILES:
            (self.path / name).unlink(missing_ok=True)

    def discard(self) -> None:
        """Removes a result that holds no scan."""
        self._clear()
        if self._made and not any(self.path.iterdir()):  # a recording stays
            self.path.rmdir()

    def _clear(self) -> None:
        self.remove_map_files()
        for name in (_SETTINGS, RECORDING_FILE):
            (self.path / name).unlink(missing_ok=True)
        if self.store.path.exists():
            shutil.rmtree(self.store.path)

    def _take_lock(self, mode: int) -> None:
        if self._lock is None:
            self._lock = os.open(self.path, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{self.path} is in use by another loopline") from None

"""Guards a result folder: one writer at a time, and nothing in it replaced unasked."""

import fcntl
import json
import os
import shutil
import zlib
from pathlib import Path
from typing import Self

from loopline_shared.config.layers import read_saved_settings, to_yaml
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError
from loopline_shared.messages.wire import FORMAT_VERSION

_FILES = ("trajectory.tum", "odometry.tum", "loops.csv", "map.pcd", "summary.json", "report.html", "config.yaml")
_JOURNAL, _MANIFEST = "appendonlydir", "manifest.json"


class ResultFolder:
    """Creates or opens a result folder, and holds a lock on it until its `with` block ends."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.store = path / "store"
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
        taken = [name for name in (*_FILES, "store") if (self.path / name).exists()]
        if taken and not force:
            raise InputError(f"{self.path} already holds a result ({taken[0]}); choose another folder, or add --force")
        if source and any(source.resolve().is_relative_to((self.path / name).resolve()) for name in taken):
            raise InputError(f"the input {source} is part of the result that --force would replace")
        if self.store.is_dir() and any(entry.name not in (_JOURNAL, _MANIFEST) for entry in self.store.iterdir()):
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
        """Opens the result for reading, which others may do too, and returns its settings."""
        if not self.path.is_dir():
            raise InputError(f"{self.path} is not a folder" if self.path.exists() else f"{self.path} does not exist")
        try:
            self._take_lock(fcntl.LOCK_SH)
            if not (self.store / _JOURNAL).is_dir():
                raise InputError(f"{self.path} is not a Loopline result with a map: it has no store/{_JOURNAL}")
            self._check_manifest()
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
        config = self.path / "config.yaml"
        return read_saved_settings(config) if config.exists() else Settings()

    def copy_store(self, target: Path) -> None:
        """Copies the store's journal. A store writes as soon as it runs, so a saved one is only run as a copy."""
        (target / _JOURNAL).mkdir(parents=True, exist_ok=True)
        for file in (self.store / _JOURNAL).iterdir():
            shutil.copyfile(file, target / _JOURNAL / file.name)

    def seal(self) -> None:
        """Saves checksums of the stopped store, without which a truncated journal would pass for a smaller map."""
        if self.store.is_dir():
            manifest = {"format": FORMAT_VERSION, "crc32": self._checksums()}
            (self.store / _MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n")

    def lock_for_writing(self) -> None:
        self._take_lock(fcntl.LOCK_EX)

    def replace_store(self, newer: Path) -> None:
        staged, old = self.path / "store.new", self.path / "store.old"
        shutil.copytree(newer, staged, dirs_exist_ok=True)
        self.store.rename(old)
        staged.rename(self.store)
        shutil.rmtree(old)
        self.seal()

    def discard(self) -> None:
        """Removes a result that holds no scan."""
        self._clear()
        if self._made:
            self.path.rmdir()

    def _check_manifest(self) -> None:
        if not (self.store / _MANIFEST).exists():  # its run was killed; the journal is whole up to there
            return
        try:
            manifest = json.loads((self.store / _MANIFEST).read_bytes())
            if manifest["format"] > FORMAT_VERSION:
                raise InputError(
                    f"{self.path} has format {manifest['format']}, from a newer Loopline; upgrade to open it"
                )
            wrong = sorted(name for name, _ in set(manifest["crc32"].items()) ^ set(self._checksums().items()))
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError, AttributeError):
            wrong = [_MANIFEST]
        if wrong:
            raise InputError(f"the map in {self.store} is damaged: {wrong[0]} is not as it was saved")

    def _checksums(self) -> dict[str, int]:
        sums = {}
        for path in sorted((self.store / _JOURNAL).glob("append*")):
            with path.open("rb") as file:
                sums[path.name] = 0
                while piece := file.read(1 << 22):
                    sums[path.name] = zlib.crc32(piece, sums[path.name])
        return sums

    def _clear(self) -> None:
        for path in (*(self.path / name for name in _FILES), *self.path.glob("map-separate-*.pcd")):
            path.unlink(missing_ok=True)
        if self.store.exists():
            shutil.rmtree(self.store)

    def _take_lock(self, mode: int) -> None:
        if self._lock is None:
            self._lock = os.open(self.path, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{self.path} is in use by another loopline") from None

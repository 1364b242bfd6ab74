"""Handles a result's store/ folder, which holds either a saved map or the journal of one that is being made.

A manifest of format 2 always wins over a journal, so writing or deleting it is the one step between those states.
"""

import json
import shutil
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from loopline_shared.errors import InputError
from loopline_shared.store.packs.manifest import MANIFEST, SAVED_FORMAT, Manifest, PackEntry, format_of
from loopline_shared.store.packs.pack import Damaged
from loopline_shared.store.packs.storage import FolderStorage, PackMissing, sync_folder, write_durably

JOURNAL, PACK_FOLDER = "appendonlydir", "packs"


class SavedStore:
    """Reads and writes one store/ folder. Its caller holds the result's lock."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.packs = FolderStorage(path / PACK_FOLDER)
        self.manifest: Manifest | None = None  # once opened; None for a journal

    @property
    def is_format_1(self) -> bool:
        return self.manifest is None and (self.path / MANIFEST).exists()

    def holds_map(self) -> bool:
        return (self.path / MANIFEST).exists() or (self.path / JOURNAL).is_dir()

    def holds_other_files(self) -> bool:
        own = (JOURNAL, PACK_FOLDER, MANIFEST, "temp-")  # Redis rewrites its journal under that last name
        return self.path.is_dir() and not all(entry.name.startswith(own) for entry in self.path.iterdir())

    def open(self) -> None:
        """Reads the manifest, and checks that every file is there at its full length."""
        if not (self.path / MANIFEST).exists():  # its run was killed; the journal is whole up to there
            return
        with self.naming_damage():
            content = (self.path / MANIFEST).read_bytes()
            if format_of(content) < SAVED_FORMAT:
                self._check_journal(json.loads(content).get("crc32"))
                return
            self.manifest = Manifest.from_bytes(content)
            self.check_present(self.manifest.packs())

    def check_present(self, entries: Iterable[PackEntry]) -> None:
        for entry in entries:
            if (size := self.packs.size_of(entry.name)) != entry.size:
                raise Damaged(f"packs/{entry.name} is {'missing' if size is None else 'not as it was saved'}")

    @contextmanager
    def naming_damage(self) -> Iterator[None]:
        try:
            yield
        except (Damaged, PackMissing) as error:
            raise InputError(f"the map in {self.path} is damaged: {error}") from None

    def lend(self, entries: Iterable[PackEntry], target: "SavedStore", *, for_good: bool) -> None:
        """Makes packs readable in another store: by symbolic links, or for good by hard links or else copies."""
        target.packs.path.mkdir(parents=True, exist_ok=True)
        source = self.packs.path.resolve()
        for entry in entries:
            if target.packs.size_of(entry.name) is not None:
                continue
            if not for_good:
                (target.packs.path / entry.name).symlink_to(source / entry.name)
            elif not target.packs.link(entry.name, self.packs):
                target.packs.put(entry.name, entry.read(self.packs))
        sync_folder(target.packs.path)

    def copy_journal(self, target: "SavedStore") -> None:
        """Copies the journal. A store writes as soon as it runs, so one that is only read is run as a copy."""
        (target.path / JOURNAL).mkdir(parents=True, exist_ok=True)
        for file in (self.path / JOURNAL).iterdir():
            shutil.copyfile(file, target.path / JOURNAL / file.name)

    def commit(self, manifest: Manifest) -> None:
        """Makes this the saved map. All its packs must be there."""
        sync_folder(self.packs.path)
        write_durably(self.path / MANIFEST, manifest.to_bytes())
        self.manifest = manifest

    def hand_over_to_journal(self) -> None:
        """Makes the journal the map, once it holds all that the manifest does."""
        (self.path / MANIFEST).unlink(missing_ok=True)
        sync_folder(self.path)
        self.manifest = None

    def tidy(self) -> None:
        """Deletes all that a saved map does not use. No store may be running on the journal."""
        if self.manifest is None:
            return
        if (self.path / JOURNAL).exists():
            shutil.rmtree(self.path / JOURNAL)
        for partial in (*self.path.glob("temp-*"), *self.path.glob(f"{MANIFEST}.*.partial")):
            partial.unlink()
        self.packs.path.mkdir(exist_ok=True)
        for _ in self.packs.keep_only({entry.name for entry in self.manifest.packs()}):
            pass

    def _check_journal(self, saved: object) -> None:
        """Checks a map of format 1, which is a journal with a checksum of each file."""
        if not isinstance(saved, dict):
            raise Damaged(f"{MANIFEST} is not as it was saved")
        found = {}
        for path in (self.path / JOURNAL).glob("append*"):
            with path.open("rb") as file:
                found[path.name] = 0
                while piece := file.read(1 << 22):
                    found[path.name] = zlib.crc32(piece, found[path.name])
        for name in sorted(saved.keys() | found.keys()):
            if saved.get(name) != found.get(name):
                raise Damaged(f"{name} is not as it was saved")

"""Runs a store on a saved map, and saves a store."""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from loopline.launch.console import show_log
from loopline.launch.stack import Stack
from loopline.results.folder import ResultFolder
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError, LooplineError
from loopline_shared.store.keyframe_log import KeyframeLog
from loopline_shared.store.packs.manifest import Manifest, PackEntry
from loopline_shared.store.packs.saved_store import SavedStore
from loopline_shared.store.redis import MapStore, RecordsAway, StoreRefuses, StoreUnavailable
from loopline_shared.store.redis.cold.blocks import COLD_PARTS
from loopline_shared.store.redis.cold.holds import PackHold
from loopline_shared.store.redis.images.loading import MapLoader
from loopline_shared.store.redis.images.saving import save_store
from loopline_shared.store.redis.images.snapshots import SNAPSHOTS, keeping_snapshot, used_packs
from loopline_shared.store.redis.receipts import replacing_receipts


class SavedMapLoader(ExitStack):
    """Starts a stack's store on a saved map: first with what a tile needs, and then with the rest.

    Clouds are read where they are. The saved map is not changed, unless the stack runs in that same folder.
    """

    def __init__(self, stack: Stack, saved: SavedStore, *, with_snapshots: bool = False) -> None:
        super().__init__()
        self._stack, self._saved, self._with_snapshots = stack, saved, with_snapshots
        self._own = SavedStore(stack.data)
        self._is_in_place = stack.data.resolve() == saved.path.resolve()
        self._loaders: dict[str, MapLoader] = {}  # by map
        self._unchecked: list[PackEntry] = []

    @property
    def remaining_bytes(self) -> int:
        late = [entry for loader in self._loaders.values() for _, entry in loader.late]
        return sum(entry.size for entry in late + self._unchecked)

    def begin(self) -> None:
        with self._naming_failures():
            if self._saved.manifest:
                self._begin_packs(self._saved.manifest)
            else:
                self._begin_journal()

    def finish(self, without: Sequence[str] = ()) -> None:
        """Loads the rest, except the parts `without`, and checks every cloud."""
        with self._naming_failures():
            for loader in self._loaders.values():
                for _ in loader.load_late(without):
                    self._stack.check_interrupt()
            if self._stack.keeps_data:  # only now, so that a journal which is kept never holds half a map
                self._install()
            self.close()
            for entry in self._unchecked:
                entry.read(self._saved.packs)
                self._stack.check_interrupt()
            self._loaders, self._unchecked = {}, []
            if self._is_in_place:
                self._saved.hand_over_to_journal()

    def _begin_packs(self, manifest: Manifest) -> None:
        store = self._stack.store
        if self._is_in_place:
            self._saved.tidy()
        self._stack.start_store()
        hold = self.enter_context(PackHold(store.redis))
        self._unchecked = [entry for image in manifest.maps.values() for entry in image.packs(COLD_PARTS)]
        self._lend(self._unchecked + manifest.snapshot_packs() * self._with_snapshots)
        for name, image in manifest.maps.items():
            self._loaders[name] = MapLoader(store, image, self._saved.packs, hold)
            self._loaders[name].load_early()
        if not self._stack.keeps_data:
            self._install()
        for name, named in manifest.snapshots.items() if self._with_snapshots else ():
            hold.commit([keeping_snapshot(name, *snapshot) for snapshot in named.items()])
        for name, receipts in (manifest.receipts or {}).items():  # else robots would take it for a rewound store
            hold.commit(replacing_receipts(name, receipts))

    def _install(self) -> None:
        for name, loader in self._loaders.items():
            loader.install(name)

    def _begin_journal(self) -> None:
        """Opens a map of format 1, or that of a command that was killed."""
        if self._is_in_place:
            self._saved.hand_over_to_journal()  # its checksums hold no longer once a store runs on it
        else:
            self._saved.copy_journal(self._own)
        try:
            self._stack.start_store()
        except InputError:
            raise
        except LooplineError as error:
            last = str(error).splitlines()[-1][:200]
            raise InputError(f"the map in {self._saved.path} is damaged: {last}") from None
        self._stack.store.forget_services()
        if not self._with_snapshots:
            self._stack.store.redis.delete(SNAPSHOTS)
        self._unchecked = used_packs(self._stack.store)
        self._saved.check_present(self._unchecked)
        self._lend(self._unchecked)

    def _lend(self, entries: Sequence[PackEntry]) -> None:
        if not self._is_in_place:
            self._saved.lend(entries, self._own, for_good=self._stack.keeps_data)

    @contextmanager
    def _naming_failures(self) -> Iterator[None]:
        try:
            with self._saved.naming_damage():
                yield
        except RecordsAway as error:
            raise InputError(str(error)) from None
        except (*StoreUnavailable, StoreRefuses, OSError) as error:
            raise LooplineError(f"cannot load {self._saved.path}: {str(error)[-300:]}") from None


def load_saved_store(
    stack: Stack, saved: ResultFolder, *, with_snapshots: bool = False, without: Sequence[str] = ()
) -> None:
    """Starts the stack's store on the whole of a saved map."""
    with SavedMapLoader(stack, saved.store, with_snapshots=with_snapshots) as loader:
        loader.begin()
        loader.finish(without)


def require_keyframes(stack: Stack, saved: ResultFolder) -> None:
    if not stack.store.map(stack.settings.map.name).kept_count():
        raise InputError(f"{saved.store.path} holds no keyframes")


def run_ids(records: MapStore) -> set[str]:
    """Returns the runs that have keyframes, or had."""
    log = KeyframeLog(headers=records.headers)
    log.follow(records)
    return set(log.records)


def note_inherited_runs(records: MapStore, folder: ResultFolder) -> None:
    """Finds the runs that came from --map in a result of format 1, where only the summary tells them apart."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        own = set(json.loads((folder.path / "summary.json").read_bytes())["run_ids"])
        records.inherit_runs(run_ids(records) - own)


def write_result_files(
    stack: Stack, folder: ResultFolder, settings: Settings, began: float | None = None, warnings: Sequence[str] = ()
) -> dict[str, Any] | None:
    """Writes the files of every run that did not come from --map, and returns the summary; None if the map is empty."""
    from loopline.results.files import CommandContext, write_files  # slow to import, and not needed until now

    def write() -> dict[str, Any] | None:
        records = stack.store.map(settings.map.name)
        if not records.kept_count():
            folder.remove_map_files()
            return None
        folder.remove_outdated_clouds()
        inherited = records.inherited_runs()
        earlier = inherited if run_ids(records) - inherited else ()
        return write_files(folder.path, records, settings, CommandContext(earlier, began, warnings))

    try:
        return stack.despite_restarts(write)
    except OSError as error:
        raise LooplineError(f"cannot write to {folder.path}: {error.strerror}. The map is safe in store/") from None


def save(stack: Stack, folder: ResultFolder) -> None:
    """Saves the store as format 2, and stops it. The services must have stopped."""
    try:
        stack.despite_restarts(lambda: save_store(stack.store, folder.store))
        stack.stop("store")
        folder.store.tidy()
    except (OSError, RecordsAway) as error:
        raise LooplineError(f"cannot finish saving {folder.store.path}, which still opens: {error}") from None


@contextmanager
def reading_saved_map(result: Path, *, handles_signals: bool = True) -> Iterator[tuple[MapStore, Settings]]:
    """Yields a result's records, without descriptors, and its own settings. No service runs."""
    with ResultFolder(result) as folder:
        settings = folder.open()
        quiet = settings.changed({"network.http_port": 0, "input.path": str(result)})
        has_journal = folder.store.manifest is None
        with Stack(quiet, None, show_log, has_journal=has_journal, handles_signals=handles_signals) as stack:
            load_saved_store(stack, folder, without=("descriptors", "checkpoint"))
            require_keyframes(stack, folder)
            stack.allow_interrupt()
            yield stack.store.map(settings.map.name), settings

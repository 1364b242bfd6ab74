"""Gives out every map and snapshot as one archive, and puts such an archive back in one transaction."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from loopline_shared.errors import InputError
from loopline_shared.store.packs.archive import ArchiveReader
from loopline_shared.store.packs.manifest import Manifest
from loopline_shared.store.packs.pack import Damaged
from loopline_shared.store.packs.storage import FolderStorage, RecordsAway
from loopline_shared.store.redis.cold.blocks import COLD_PARTS
from loopline_shared.store.redis.cold.holds import PackHold
from loopline_shared.store.redis.connection import Store
from loopline_shared.store.redis.fence import TIMELINE, Command, Condition, read_timeline
from loopline_shared.store.redis.images.capture import capture
from loopline_shared.store.redis.images.loading import MapLoader
from loopline_shared.store.redis.images.snapshots import SNAPSHOTS, NameTaken, all_snapshots, keeping_snapshot
from loopline_shared.store.redis.images.transfer import archived, checked
from loopline_shared.store.redis.images.validation import FindDefect, ImageCheck
from loopline_shared.store.redis.receipts import read_receipts, replacing_receipts
from loopline_shared.store.redis.rewinds import counting_reload


@contextmanager
def backing_up(store: Store) -> Iterator[tuple[int, Iterator[bytes]]]:
    """Yields the size and the pieces of a backup. Each map is of one moment, and one without keyframes is left out."""
    with PackHold(store.redis) as hold, tempfile.TemporaryDirectory(prefix="loopline-backup-") as folder:
        fresh, timeline, names = FolderStorage(Path(folder)), read_timeline(store.redis), store.map_names()
        # Before the maps, since a record that is sent twice does no harm, and one that is taken for stored does.
        receipts = {name: read_receipts(store.redis, name) for name in names}
        maps = {name: image for name in names if (image := capture(store.map(name), fresh, hold)).keyframes}
        manifest = Manifest(maps=maps, snapshots=all_snapshots(store), receipts={name: receipts[name] for name in maps})
        if read_timeline(store.redis) != timeline:
            raise _interrupted()
        yield archived(store, manifest, fresh, hold)


def restore_backup(store: Store, file: IO[bytes], find_defect: FindDefect, descriptor: str, *, replace: bool) -> None:
    """Puts a backup's maps and snapshots in place of those of the same names, once all of it is checked."""
    try:
        archive = ArchiveReader(file)
        manifest = archive.manifest
        checks = {name: checked(image, archive, find_defect, descriptor) for name, image in manifest.maps.items()}
        for image in (image for named in manifest.snapshots.values() for image in named.values() if image.keyframes):
            ImageCheck(image, archive, find_defect).check_records()
        free = [] if replace else _free_names(store, manifest)
        with PackHold(store.redis) as hold:
            unbroken = Condition(TIMELINE, "", read_timeline(store.redis))  # else staged keys may have been lost
            commands: list[Command] = []
            for name, image in manifest.maps.items():
                loader = MapLoader(store, image, archive, hold)
                loader.load()
                checks[name].check_view(loader.records)
                commands += loader.installing(name) + replacing_receipts(name, (manifest.receipts or {}).get(name, {}))
            for name, named in manifest.snapshots.items():
                commands += [keeping_snapshot(name, *snapshot) for snapshot in named.items()]
            clouds = [entry for image in manifest.maps.values() for entry in image.packs(COLD_PARTS)]
            for entry in dict.fromkeys(clouds + manifest.snapshot_packs()):
                hold.renew()
                store.cold.put(entry.name, entry.read(archive))
            if not hold.commit([*commands, *counting_reload()], unbroken, *free):
                if not replace:
                    _free_names(store, manifest)
                raise _interrupted()
    except Damaged as error:
        raise InputError(f"the file is not a sound backup, and nothing was changed: {error}") from None


def _free_names(store: Store, manifest: Manifest) -> list[Condition]:
    """Returns the conditions under which a restore replaces nothing, or raises NameTaken if they fail already."""
    fields = [f"{name}/{snapshot}" for name, named in manifest.snapshots.items() for snapshot in named]
    taken = [f"the map {name!r}" for name in manifest.maps if store.map(name).node_count()]
    taken += [f"the snapshot {field!r}" for field in fields if store.redis.hexists(SNAPSHOTS, field)]
    if taken:
        raise NameTaken(f"the server has {taken[0]} already; ask to replace it")
    maps = [Condition(store.map(name).key("count"), "", "") for name in manifest.maps]
    return maps + [Condition(SNAPSHOTS, field, "") for field in fields]


def _interrupted() -> RecordsAway:
    return RecordsAway("Redis was restarted or replaced meanwhile; try again")

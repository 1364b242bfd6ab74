"""Gives a map out as an archive, and takes one in."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from loopline_shared.errors import InputError
from loopline_shared.store.packs.archive import ArchiveReader, archive_size, write_archive
from loopline_shared.store.packs.manifest import Manifest, MapImage, PackEntry
from loopline_shared.store.packs.pack import Damaged
from loopline_shared.store.packs.storage import FolderStorage
from loopline_shared.store.redis.cold.blocks import COLD_PARTS
from loopline_shared.store.redis.cold.holds import PackHold
from loopline_shared.store.redis.connection import Store
from loopline_shared.store.redis.fence import Condition
from loopline_shared.store.redis.images.capture import capture
from loopline_shared.store.redis.images.loading import MapLoader
from loopline_shared.store.redis.images.snapshots import NameTaken, find_snapshot
from loopline_shared.store.redis.images.validation import FindDefect, ImageCheck
from loopline_shared.store.redis.rewinds import counting_reload


@contextmanager
def downloading(store: Store, name: str, snapshot: str | None) -> Iterator[tuple[int, Iterator[bytes]]]:
    """Yields the size and the pieces of the archive of a map, or of one of its snapshots."""
    with PackHold(store.redis) as hold, tempfile.TemporaryDirectory(prefix="loopline-download-") as folder:
        fresh = FolderStorage(Path(folder))
        image = find_snapshot(store, name, snapshot) if snapshot else capture(store.map(name), fresh, hold)
        yield archived(store, Manifest(maps={name: image}), fresh, hold)


def archived(store: Store, manifest: Manifest, fresh: FolderStorage, hold: PackHold) -> tuple[int, Iterator[bytes]]:
    """Returns the size and the pieces of an archive, whose packs are in `fresh` or else in cold storage."""
    for cold in (entry for entry in manifest.packs() if fresh.size_of(entry.name) is None):
        hold.renew()
        store.cold.read(cold.name, [(0, 1)])  # once the answer has begun, it can no longer say what is wrong

    def read(entry: PackEntry) -> bytes:
        hold.renew()
        return entry.read(store.cold if fresh.size_of(entry.name) is None else fresh)

    return archive_size(manifest), write_archive(manifest, read)


def checked(image: MapImage, archive: ArchiveReader, find_defect: FindDefect, descriptor: str) -> ImageCheck:
    """Checks a map's records, and that its descriptors are of the detectors' type."""
    check = ImageCheck(image, archive, find_defect)
    check.check_records()
    if not (found := check.values.get("descriptor_type", descriptor)).startswith(descriptor):
        raise InputError(f"the map holds {found:.40} descriptors, but this server's loops.descriptor is {descriptor}")
    return check


def check_name_is_free(store: Store, name: str) -> None:
    if store.map(name).node_count():
        raise _taken(name)


def upload(
    store: Store, name: str, file: IO[bytes], find_defect: FindDefect, descriptor: str, *, replace: bool
) -> None:
    """Makes an archive the map of that name, once all of it is checked. `descriptor` is the detectors' type."""
    try:
        archive = ArchiveReader(file)
        if len(archive.manifest.maps) != 1:
            raise InputError(f"the archive must hold one map, and holds {len(archive.manifest.maps)}")
        (image,) = archive.manifest.maps.values()
        check = checked(image, archive, find_defect, descriptor)
        with PackHold(store.redis) as hold:
            loader = MapLoader(store, image, archive, hold)
            loader.load()
            check.check_view(loader.records)
            for entry in image.packs(COLD_PARTS):
                hold.renew()
                store.cold.put(entry.name, entry.read(archive))
            conditions = [] if replace else [Condition(store.map(name).key("count"), "", "")]
            if not loader.install(name, *conditions, also=counting_reload() if store.map(name).node_count() else ()):
                raise _taken(name)
    except Damaged as error:
        raise InputError(f"the archive is not a sound map: {error}") from None


def _taken(name: str) -> NameTaken:
    return NameTaken(f"there is a map {name!r} already; choose another name, or ask to replace it")

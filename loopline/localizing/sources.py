"""Opens whatever a user names as the map, and keeps its tiles in a cache so that the next start is quick."""

import hashlib
import logging
import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from loopline_shared.errors import InputError
from loopline_shared.messages.map_tiles import TileIndex, TileKey
from loopline_shared.store.packs.storage import RecordsAway, write_durably
from loopline_shared.store.tile_folder import INDEX, TileFolder, TileUpdate, cache_folder_for

log = logging.getLogger("tiles")

_SOURCE = "source"  # the file that says which source a cache was made from, and in which state


def tiles_of(source: Path) -> TileFolder:
    """Returns the folder of tiles for a result folder or a point cloud file, or for such a folder itself."""
    if not source.exists():
        raise InputError(f"the map {source} does not exist")
    if (source / INDEX).exists():
        if TileFolder(source).open() is None:
            raise InputError(f"the tiles in {source} are damaged, or from another release of Loopline")
        return TileFolder(source)
    folder, state = TileFolder(cache_folder_for(source.stem, str(source.resolve()))), _state_of(source)
    with folder.locked():
        tiles, marker = folder.open(), folder.path / _SOURCE
        is_whole = tiles is not None and all(map(tiles.is_whole, tiles.entries))
        if not (is_whole and marker.exists() and marker.read_bytes() == state):
            try:
                (_from_result if source.is_dir() else _from_cloud)(source, folder)
                write_durably(marker, state)
                _delete_orphans(folder.path.parent)
            except (OSError, RecordsAway) as error:
                raise InputError(f"cannot keep the tiles of {source} in {folder.path}: {error}") from None
    return folder


def _state_of(source: Path) -> bytes:
    """Returns a digest that changes whenever the source is written to, and then the source's path."""
    try:
        files = (
            [source] if source.is_file() else sorted(each for each in (source / "store").rglob("*") if each.is_file())
        )
        stats = [(each.name, os.stat(each)) for each in files]
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
    digest = hashlib.sha256(repr([(name, stat.st_size, stat.st_mtime_ns) for name, stat in stats]).encode())
    return digest.hexdigest().encode() + b" " + bytes(source.resolve())


def _delete_orphans(caches: Path) -> None:
    """Deletes the tiles of maps that are gone, so that the cache does not grow for ever."""
    for marker in caches.glob(f"*/{_SOURCE}"):
        with suppress(OSError):
            if not os.path.exists(marker.read_bytes().partition(b" ")[2]):
                shutil.rmtree(marker.parent)


def _from_result(source: Path, folder: TileFolder) -> None:
    if not find_spec("redis"):
        raise InputError(
            f"a robot's install cannot open the result folder {source}, as that takes a store. Give "
            f"{source / 'map.pcd'} instead, or install all of Loopline (for the image, ROLE=all)"
        )
    from loopline.launch.saved import reading_saved_map
    from loopline.results.files import finished_map_points
    from loopline_maps.robot_tiles import RobotTiles

    with reading_saved_map(source, handles_signals=False) as (records, settings):
        tiles = RobotTiles(finished_map_points(records, settings))
        try:
            index = tiles.refresh(records.labelled_to(), records.relabelled_count())
        except LookupError:
            raise InputError(f"{source} holds no map to localize in") from None
        _update(folder, index, tiles.tile)


def _from_cloud(source: Path, folder: TileFolder) -> None:
    from loopline.localizing.cloud_tiles import CloudTiles

    with CloudTiles(source, folder.path) as tiles:
        _update(folder, tiles.index, tiles.tile)


def _update(folder: TileFolder, index: TileIndex, build: Callable[[TileKey], bytes]) -> None:
    update = TileUpdate(folder, index)
    log.info("making %d of the map's %d tiles", len(update.needs), len(index.keys))
    for key in list(update.needs):
        update.put(key, build(key))
    update.commit()

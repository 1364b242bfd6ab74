"""Saves a whole store in a folder, as format 2."""

from loopline_shared.store.packs.manifest import Manifest
from loopline_shared.store.packs.saved_store import SavedStore
from loopline_shared.store.packs.storage import FolderStorage
from loopline_shared.store.redis.cold.holds import PackHold
from loopline_shared.store.redis.connection import Store
from loopline_shared.store.redis.images.capture import capture
from loopline_shared.store.redis.images.snapshots import all_snapshots
from loopline_shared.store.redis.receipts import read_receipts


def save_store(store: Store, saved: SavedStore) -> None:
    """Saves every map and snapshot. Until its last step the folder holds what it held; `tidy` it afterwards."""
    saved.packs.path.mkdir(parents=True, exist_ok=True)
    with PackHold(store.redis) as hold:
        maps = {name: capture(store.map(name), saved.packs, hold) for name in store.map_names()}
        receipts = {name: found for name in maps if (found := read_receipts(store.redis, name))}
        manifest = Manifest(maps=maps, snapshots=all_snapshots(store), receipts=receipts or None)
        cold = store.cold.outside()
        for entry in manifest.packs():
            hold.renew()
            if saved.packs.size_of(entry.name) == entry.size:
                continue
            if not (isinstance(cold, FolderStorage) and saved.packs.link(entry.name, cold)):
                saved.packs.put(entry.name, entry.read(store.cold))
        saved.commit(manifest)

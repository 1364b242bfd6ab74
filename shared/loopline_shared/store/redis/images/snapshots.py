"""Makes, restores and deletes named snapshots. A snapshot is a list of packs, most of which it shares with its map."""

from itertools import chain

from loopline_shared.errors import InputError
from loopline_shared.store.packs.manifest import MapImage, PackEntry
from loopline_shared.store.redis.cold.blocks import COLD_PARTS
from loopline_shared.store.redis.cold.holds import GARBAGE_MADE, PackHold
from loopline_shared.store.redis.connection import Store
from loopline_shared.store.redis.fence import Command, Condition, write_if
from loopline_shared.store.redis.images.capture import capture
from loopline_shared.store.redis.images.loading import MapLoader
from loopline_shared.store.redis.rewinds import counting_reload

SNAPSHOTS = "loopline:snapshots"  # by MAP/NAME


class NameTaken(InputError):
    """Reports a snapshot or a map that exists already."""


class NotThere(InputError):
    """Reports a snapshot or a run that does not exist."""


def all_snapshots(store: Store) -> dict[str, dict[str, MapImage]]:
    """Returns each map's snapshots by name, oldest first. They outlast a map that is deleted."""
    images = {field: MapImage.model_validate_json(text) for field, text in store.redis.hgetall(SNAPSHOTS).items()}
    found: dict[str, dict[str, MapImage]] = {}
    for field in sorted(images, key=lambda field: images[field].time):
        map_name, _, name = field.decode().partition("/")
        found.setdefault(map_name, {})[name] = images[field]
    return found


def used_packs(store: Store) -> list[PackEntry]:
    """Returns the packs that any map or snapshot needs."""
    parts = [store.map(name).cold_part(part) for name in store.map_names() for part in COLD_PARTS]
    images = [image for named in all_snapshots(store).values() for image in named.values()]
    return [*(entry for part in parts for entry in part.entries().values()), *chain(*map(MapImage.packs, images))]


def keeping_snapshot(map_name: str, name: str, image: MapImage) -> Command:
    return ("HSET", SNAPSHOTS, f"{map_name}/{name}", image.model_dump_json(exclude_none=True))


def make_snapshot(store: Store, map_name: str, name: str) -> MapImage:
    field = f"{map_name}/{name}"
    if not store.redis.hexists(SNAPSHOTS, field):
        with PackHold(store.redis) as hold:
            image = capture(store.map(map_name), store.cold, hold)
            if hold.commit([keeping_snapshot(map_name, name, image)], Condition(SNAPSHOTS, field, "")):
                return image
    raise NameTaken(f"map {map_name!r} has a snapshot {name!r} already; choose another name, or delete that one")


def find_snapshot(store: Store, map_name: str, name: str) -> MapImage:
    if text := store.redis.hget(SNAPSHOTS, f"{map_name}/{name}"):
        return MapImage.model_validate_json(text)
    known = ", ".join(all_snapshots(store).get(map_name, ())) or "none"
    raise NotThere(f"map {map_name!r} has no snapshot {name!r}; it has: {known}")


def restore_snapshot(store: Store, map_name: str, name: str) -> None:
    with PackHold(store.redis) as hold:
        image = find_snapshot(store, map_name, name)
        for entry in image.packs(COLD_PARTS):  # a map must not be given up for one whose clouds are lost
            hold.renew()
            store.cold.read(entry.name, [(0, 1)])
        loader = MapLoader(store, image, store.cold, hold)
        loader.load()
        loader.install(map_name, also=counting_reload())


def delete_snapshot(store: Store, map_name: str, name: str) -> None:
    find_snapshot(store, map_name, name)
    write_if(store.redis, [], [("HDEL", SNAPSHOTS, f"{map_name}/{name}"), GARBAGE_MADE])

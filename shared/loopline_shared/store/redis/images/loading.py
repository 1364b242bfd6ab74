"""Puts a packed map into Redis. Its clouds and labels stay in their packs, which must be in cold storage."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain

from loopline_shared.errors import InputError
from loopline_shared.messages import Edition
from loopline_shared.messages.backend import BLOCK_NODES
from loopline_shared.messages.wire import from_record
from loopline_shared.store.packs.manifest import MapImage, PackEntry
from loopline_shared.store.packs.storage import PackSource
from loopline_shared.store.redis.cold.blocks import COLD_PARTS
from loopline_shared.store.redis.cold.holds import GARBAGE_MADE, PackHold
from loopline_shared.store.redis.connection import Store
from loopline_shared.store.redis.fence import GENERATIONS, Command, Condition, new_generation
from loopline_shared.store.redis.images.parts import KEYS, PARTS, SETS, VALUES, WORK
from loopline_shared.store.redis.maps import DETECTORS, LOADED_LATE, MAPS, MapStore
from loopline_shared.store.redis.migration import FORMAT, STORE_FORMAT
from loopline_shared.store.redis.pose_news import announcing_reset

STAGED = "loopline:staged"  # the keys of maps that are being loaded beside those that they are to replace


class MapLoader:
    """Loads a map under a name that nobody uses, and then puts it in place in one transaction."""

    def __init__(self, store: Store, image: MapImage, source: PackSource, hold: PackHold) -> None:
        if unknown := image.parts.keys() - set(PARTS):
            raise InputError(f"the map has the part {min(unknown)!r}, from a newer Loopline; upgrade to open it")
        self._store, self._image, self._source, self._hold = store, image, source, hold
        self.records: MapStore = store.map(f"~{new_generation()}")  # no map's name begins like that
        self.late: list[tuple[str, PackEntry]] = []  # what `load_early` has left

    def load_early(self) -> None:
        """Loads what a tile needs."""
        redis, key = self._store.redis, self.records.key
        redis.pipeline().sadd(STAGED, *map(key, KEYS)).set(key("loading"), 1).execute()
        redis.xgroup_create(key(WORK), DETECTORS, "0", mkstream=True)
        for part, table in COLD_PARTS.items():
            if entries := self._image.packs([part]):
                redis.hset(key(table), mapping={entry.block: entry.model_dump_json() for entry in entries})
        for entry in self._image.packs([VALUES]):
            self._load(VALUES, entry)
        edition = redis.get(key("edition"))
        indexed = from_record(edition, Edition).nodes if edition else 0
        for part in (part for part in PARTS if part != VALUES and part not in COLD_PARTS):
            for entry in self._image.packs([part]):
                is_beyond_index = part == "nodes" and ((entry.block or 0) + 1) * BLOCK_NODES > indexed
                if part in LOADED_LATE and not is_beyond_index:
                    self.late.append((part, entry))
                else:
                    self._load(part, entry)

    def load_late(self, without: Sequence[str] = ()) -> Iterator[None]:
        """Loads the rest, and yields after each pack."""
        for part, entry in self.late:
            if part not in without:
                self._load(part, entry)
                yield
        self._store.redis.delete(self.records.key("loading"))

    def load(self) -> None:
        self.load_early()
        for _ in self.load_late():
            pass

    def install(self, name: str, *conditions: Condition, also: Sequence[Command] = ()) -> bool:
        """Makes it the map of that name if the conditions hold, and tells whether they did. Services read it anew."""
        is_installed = self._hold.commit([*self.installing(name), *also], *conditions)
        if is_installed:
            self.records = self._store.map(name)
        return is_installed

    def installing(self, name: str) -> list[Command]:
        """Returns the commands that make it the map of that name, for the hold to commit."""
        staged, final = self.records.key, self._store.map(name).key
        present = [part for part in KEYS if self._store.redis.exists(staged(part))]
        return [
            ("UNLINK", *map(final, KEYS)),
            *(("RENAME", staged(part), final(part)) for part in present),
            ("SREM", STAGED, *map(staged, KEYS)),
            ("SET", FORMAT, STORE_FORMAT, "NX"),
            ("SADD", MAPS, name),
            ("HSET", GENERATIONS, name, new_generation()),
            GARBAGE_MADE,
            announcing_reset(self._store.redis),
        ]

    def _load(self, part: str, entry: PackEntry) -> None:
        self._hold.renew()
        batch = self._store.redis.pipeline()
        for command in self._commands(part, entry.records(self._source)):
            batch.execute_command(*command)
        batch.execute()

    def _commands(self, part: str, fields: Mapping[str, bytes]) -> Iterator[Command]:
        key = self.records.key
        if part == VALUES:
            yield from (("SET", key(name), value) for name, value in fields.items())
        elif part == WORK:
            yield from (("XADD", key(WORK), f"{node}-1", "node", node) for node in fields)
        elif fields:
            yield ("SADD", key(part), *fields) if part in SETS else ("HSET", key(part), *chain(*fields.items()))

"""Deletes the packs that no map and no snapshot uses, and what a killed upload or restore left in Redis."""

from loopline_shared.store.redis.cold.holds import CollectorLock, PackHold
from loopline_shared.store.redis.cold.storage import COLD
from loopline_shared.store.redis.connection import Store
from loopline_shared.store.redis.images.loading import STAGED
from loopline_shared.store.redis.images.snapshots import used_packs


class GarbageCollector:
    """Collects whenever something has changed. Any number may run."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._collected_at: object = ()  # the count of changes

    def collect(self) -> int:
        """Returns how many packs it has deleted."""
        redis, deleted = self._store.redis, 0
        changes = redis.hget(COLD, "changes")
        if changes == self._collected_at:
            return 0
        lock = CollectorLock(redis)
        with lock.taken() as is_free:
            if not is_free:
                return 0
            if staged := redis.smembers(STAGED):
                lock.renew(("UNLINK", STAGED), *(("UNLINK", key) for key in staged))
            for _ in self._store.cold.keep_only({entry.name for entry in used_packs(self._store)}):
                lock.renew()
                deleted += 1
        self._empty_redis()
        self._collected_at = changes
        return deleted

    def _empty_redis(self) -> None:
        """Moves out the packs from before there was a folder or a bucket."""
        cold = self._store.cold
        if (outside := cold.outside()) and next(cold.in_redis.keep_only(()), None):
            with PackHold(cold.redis) as hold:
                for _ in cold.in_redis.move_to(outside):
                    hold.renew()

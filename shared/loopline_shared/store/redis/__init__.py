"""Reads and writes everything that is kept in Redis. docs/formats.md lists the keys."""

from loopline_shared.store.packs.storage import RecordsAway
from loopline_shared.store.redis.connection import Store, StoreRefuses, StoreUnavailable, keep_serving, warn_of_absence
from loopline_shared.store.redis.fence import Superseded
from loopline_shared.store.redis.leases import Leases, MapStates
from loopline_shared.store.redis.maps import MapStore
from loopline_shared.store.redis.work import Job, WorkQueue

__all__ = [
    "Job",
    "Leases",
    "MapStates",
    "MapStore",
    "RecordsAway",
    "Store",
    "StoreRefuses",
    "StoreUnavailable",
    "Superseded",
    "WorkQueue",
    "keep_serving",
    "warn_of_absence",
]

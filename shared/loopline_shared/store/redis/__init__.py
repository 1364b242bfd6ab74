"""Reads and writes everything that is kept in Redis. docs/formats.md lists the keys."""

from loopline_shared.store.redis.connection import Store, StoreRefuses, StoreUnavailable, keep_serving
from loopline_shared.store.redis.maps import MapStore
from loopline_shared.store.redis.work import Job, WorkQueue

__all__ = ["Job", "MapStore", "Store", "StoreRefuses", "StoreUnavailable", "WorkQueue", "keep_serving"]

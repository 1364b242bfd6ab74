"""Everything that is kept in Redis. docs/formats.md lists the keys."""

from loopline_shared.store.connection import Store, StoreUnavailable, keep_serving
from loopline_shared.store.maps import MapStore
from loopline_shared.store.work import WorkQueue

__all__ = ["MapStore", "Store", "StoreUnavailable", "WorkQueue", "keep_serving"]

"""Connects the routes to the other services, and defines the `map` and `robot` parameters that they share."""

import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Annotated, Any

from fastapi import Depends, HTTPException, Query
from fastapi.requests import HTTPConnection

from loopline_gateway.thresholds import GATEWAY
from loopline_shared.config.settings import Settings
from loopline_shared.limits import TILES_IN_FLIGHT
from loopline_shared.messages import OutlineRequest, Refused, RobotRecord
from loopline_shared.messages.wire import M, Message
from loopline_shared.store.map_view import MapView


class Backend:
    """Gives the routes the store, the current poses and the map server. All requests share one."""

    def __init__(
        self, settings: Settings, store: Any, poses: Any, ask_map_server: Callable[[OutlineRequest], Message | None]
    ) -> None:
        self.settings = settings
        self.store = store
        self.poses = poses
        self._ask = ask_map_server
        self.store_errors: tuple[type[Exception], ...] = ()  # what the store raises while it is away
        if not settings.network.on_robot:
            self._join_server()
        self._lock = threading.Lock()
        self._asking = threading.Semaphore(TILES_IN_FLIGHT)
        self._decoding = threading.Semaphore(TILES_IN_FLIGHT)
        self._packing = threading.Semaphore(1)
        self._downloading = threading.Semaphore(GATEWAY.most_downloads)
        self.stream_clients = 0

    def _join_server(self) -> None:
        """Sets up what only a server has. A robot need not have its packages installed."""
        from loopline_gateway.dense.source import DenseSource
        from loopline_shared.store.redis import MapStates, StoreUnavailable
        from loopline_shared.store.redis.roster import known_robots

        self.dense = DenseSource(self.settings)
        self.store_errors = StoreUnavailable
        self.known_robots: Callable[[], list[RobotRecord]] = lambda: known_robots(self.store)
        self._views = MapStates(self.store, lambda records: (MapView(records), threading.Lock()))

    def map_name(self, wanted: str | None) -> str:
        return choose("map", wanted, self.store.map_names())

    @contextmanager
    def view(self, wanted: str | None) -> Iterator[MapView]:
        """Yields an up-to-date view of a map, which no other thread uses meanwhile."""
        name = self.map_name(wanted)
        with self._lock:
            self._views.keep_only(self.store.map_names())
            view, lock = self._views.get(name)
        with lock:
            yield view.refresh()

    def is_loading(self) -> bool:
        """Tells whether a saved map has only what its tiles need so far."""
        return any(self.store.map(name).is_loading() for name in self.store.map_names())

    def packing(self) -> AbstractContextManager[None]:
        """Admits one snapshot, restore or upload at a time, since each may take as much memory as its map."""
        return _admitted(self._packing, "another snapshot, restore or upload is under way")

    def downloads(self) -> AbstractContextManager[None]:
        return _admitted(self._downloading, f"{GATEWAY.most_downloads} downloads are under way already")

    def decoding(self) -> AbstractContextManager[None]:
        return _admitted(self._decoding, f"{TILES_IN_FLIGHT} nodes of the dense map are being read already")

    def ask(self, request: OutlineRequest, kind: type[M], *, wait: bool = False) -> M:
        """Returns the map server's answer. If too many requests are in flight it refuses, unless told to `wait`."""
        if not self._asking.acquire(blocking=wait):
            raise HTTPException(429, f"{TILES_IN_FLIGHT} tiles are being built already", {"Retry-After": "1"})
        try:
            answer = self._ask(request)
        finally:
            self._asking.release()
        if isinstance(answer, Refused):
            raise HTTPException(answer.status, answer.reason)
        if not isinstance(answer, kind):
            raise HTTPException(503, "the map server is not answering")
        return answer


@contextmanager
def _admitted(places: threading.Semaphore, otherwise: str) -> Iterator[None]:
    if not places.acquire(blocking=False):
        raise HTTPException(429, otherwise, {"Retry-After": "5"})
    try:
        yield
    finally:
        places.release()


def choose(what: str, wanted: str | None, known: Collection[str]) -> str:
    """Returns the `wanted` name if it is known. It may be left out when there is only one."""
    listed = ", ".join(sorted(known))
    if not known:
        raise HTTPException(404, f"there is no {what} yet: no robot has reported")
    if wanted is None and len(known) > 1:
        raise HTTPException(400, f"say which {what} with ?{what}=: {listed}")
    if wanted is not None and wanted not in known:
        raise HTTPException(404, f"there is no {what} {wanted!r}, only: {listed}")
    return wanted or next(iter(known))


async def _backend(connection: HTTPConnection) -> Backend:
    return connection.app.state.backend


Services = Annotated[Backend, Depends(_backend)]
MapName = Annotated[str | None, Query(alias="map", description="May be left out if there is only one.")]
RobotName = Annotated[str | None, Query(description="May be left out if there is only one.")]

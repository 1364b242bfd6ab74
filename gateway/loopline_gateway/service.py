"""Serves HTTP, reading Redis and asking the map server."""

import gc
import queue
import socket
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

import uvicorn

from loopline_gateway.app import make_app
from loopline_gateway.backend import Backend
from loopline_gateway.on_robot import LatestPose
from loopline_gateway.thresholds import GATEWAY
from loopline_shared.config.settings import Settings
from loopline_shared.errors import LooplineError
from loopline_shared.messages import OutlineRequest
from loopline_shared.messages.wire import Message
from loopline_shared.runtime import Runtime
from loopline_shared.transport.channel import Channel
from loopline_shared.transport.ports import listen

if TYPE_CHECKING:
    from loopline_shared.store.redis import Store


def serve(runtime: Runtime, listener: socket.socket | None = None) -> None:
    """Runs until the runtime is stopped. A `listener` has the HTTP port already."""
    if runtime.settings.network.on_robot:
        _serve_on_robot(runtime, listener)
    else:
        _serve_on_server(runtime, listener)


def _serve_on_server(runtime: Runtime, listener: socket.socket | None) -> None:
    from loopline_shared.store.redis import Store, keep_serving  # a robot need not have Redis's client installed
    from loopline_shared.store.redis.current_poses import CurrentPoses

    settings, store = runtime.settings, Store.of(runtime.settings)
    backend = Backend(settings, store, CurrentPoses(settings.network.redis), _MapServerClient(settings, store).ask)
    with _serving_http(backend, listener) as check_http:
        Channel("dealer", 1, settings).dial(settings.network.queries).close()  # a bad setting shows now

        def watch() -> None:
            check_http()
            runtime.stopping.wait(GATEWAY.watch_seconds)

        keep_serving(runtime, store, watch)


def _serve_on_robot(runtime: Runtime, listener: socket.socket | None) -> None:
    settings = runtime.settings
    latest = LatestPose(partial(_tell_odometry, settings))
    with _serving_http(Backend(settings, latest, latest, lambda request: None), listener) as check_http:
        odometry = Channel("sub", GATEWAY.pose_queue, settings).dial(settings.network.poses)
        runtime.ready()
        while runtime.running:
            latest.update(odometry.receive(GATEWAY.watch_seconds))
            if beat := runtime.pulse():
                latest.update(beat)
                check_http()


@contextmanager
def _serving_http(backend: Backend, listener: socket.socket | None) -> Iterator[Callable[[], None]]:
    """Runs the HTTP server on a thread. Yields a check that raises once that has stopped."""
    app, network = make_app(backend), backend.settings.network
    listener = listener or listen(network.http_host, network.http_port)
    config = uvicorn.Config(
        app,
        log_config=None,
        log_level="warning",
        access_log=False,
        timeout_graceful_shutdown=GATEWAY.shutdown_seconds,
        ws_max_size=GATEWAY.largest_stream_message,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    gc.freeze()  # a full collection would walk every imported module while a pose waits
    thread.start()

    def check() -> None:
        if not thread.is_alive():
            raise LooplineError("the HTTP server has stopped")

    try:
        yield check
    finally:
        server.should_exit = True
        thread.join(GATEWAY.join_seconds)


def _tell_odometry(settings: Settings, message: Message) -> bool:
    """Sends one message on a socket of its own, since any request's thread may, and tells whether odometry is there."""
    odometry = Channel("push", 1, settings).dial(settings.network.sensors)
    try:
        return odometry.send(message, GATEWAY.send_seconds)
    finally:
        odometry.close(linger=GATEWAY.send_seconds)


class _MapServerClient:
    """Sends requests to the map server, each on a socket of its own.

    A request goes to the server that holds the map's lease, if that has announced an address; any other can answer too.
    A socket that timed out is closed, so that a late answer is never taken for another request's.
    """

    def __init__(self, settings: Settings, store: "Store") -> None:
        self._settings, self._store = settings, store
        self._idle: dict[str, queue.SimpleQueue[Channel]] = defaultdict(queue.SimpleQueue)  # by address

    def ask(self, request: OutlineRequest) -> Message | None:
        from loopline_shared.store.redis.leases import MAP_SERVER, address_of

        address = address_of(self._store, MAP_SERVER, request.map) or self._settings.network.queries
        try:
            channel = self._idle[address].get_nowait()
        except queue.Empty:
            channel = Channel("dealer", GATEWAY.query_queue, self._settings).dial(address)
        answer = channel.receive(GATEWAY.answer_seconds) if channel.send(request, GATEWAY.send_seconds) else None
        if answer is None:
            channel.close()
        else:
            self._idle[address].put(channel)
        return answer

"""Serves HTTP, reading Redis and asking the map server."""

import gc
import queue
import threading
from collections import defaultdict
from functools import partial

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
from loopline_shared.store.redis import Store, keep_serving
from loopline_shared.store.redis.current_poses import CurrentPoses
from loopline_shared.store.redis.leases import MAP_SERVER, address_of
from loopline_shared.transport.channel import Channel
from loopline_shared.transport.ports import listen


def serve(runtime: Runtime) -> None:
    settings, network = runtime.settings, runtime.settings.network
    store = LatestPose(partial(_tell_odometry, settings)) if network.on_robot else Store.of(settings)
    poses = store if network.on_robot else CurrentPoses(network.redis)
    app = make_app(Backend(settings, store, poses, _MapServerClient(settings, store).ask))
    listener = listen(network.http_host, network.http_port)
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

    def watch(seconds: float = GATEWAY.watch_seconds) -> None:
        if not thread.is_alive():
            raise LooplineError("the HTTP server has stopped")
        runtime.stopping.wait(seconds)

    try:
        if isinstance(store, Store):
            Channel("dealer", 1, settings).dial(network.queries).close()  # a bad setting shows now, not at a request
            keep_serving(runtime, store, watch)
            return
        odometry = Channel("sub", GATEWAY.pose_queue, settings).dial(network.poses)
        runtime.ready()
        while runtime.running:
            store.update(odometry.receive(GATEWAY.watch_seconds))
            if runtime.pulse():
                watch(0)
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

    def __init__(self, settings: Settings, store: Store | LatestPose) -> None:
        self._settings, self._store = settings, store
        self._idle: dict[str, queue.SimpleQueue[Channel]] = defaultdict(queue.SimpleQueue)  # by address

    def ask(self, request: OutlineRequest) -> Message | None:
        announced = address_of(self._store, MAP_SERVER, request.map) if isinstance(self._store, Store) else None
        address = announced or self._settings.network.queries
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

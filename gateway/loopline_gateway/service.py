"""Serves HTTP, reading Redis and asking the map server."""

import queue
import threading

import uvicorn

from loopline_gateway.app import make_app
from loopline_gateway.backend import Backend
from loopline_shared.errors import LooplineError
from loopline_shared.ports import listen
from loopline_shared.runtime import Runtime
from loopline_shared.store import Store, keep_serving
from loopline_shared.transport import Channel
from loopline_shared.wire import Message

_CONNECT_SECONDS, _ANSWER_SECONDS = 2.0, 15.0


def serve(runtime: Runtime) -> None:
    network = runtime.settings.network
    listener = listen(network.http_host, network.http_port)
    store = Store(network.redis)
    app = make_app(Backend(runtime.settings, store, _MapServer(network.queries).ask))
    config = uvicorn.Config(app, log_config=None, log_level="warning", access_log=False, timeout_graceful_shutdown=2)
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()

    def watch() -> None:
        if not thread.is_alive():
            raise LooplineError("the HTTP server has stopped")
        runtime.stopping.wait(0.2)

    try:
        keep_serving(runtime, store, watch)
    finally:
        server.should_exit = True
        thread.join(5)


class _MapServer:
    """Each request in flight has a socket to itself. One that timed out is closed, so no late answer is mistaken."""

    def __init__(self, endpoint: str) -> None:
        self._endpoint = endpoint
        self._idle: queue.SimpleQueue[Channel] = queue.SimpleQueue()

    def ask(self, request: Message) -> Message | None:
        try:
            channel = self._idle.get_nowait()
        except queue.Empty:
            channel = Channel("dealer", 2).dial(self._endpoint)
        answer = channel.receive(_ANSWER_SECONDS) if channel.send(request, _CONNECT_SECONDS) else None
        if answer is None:
            channel.close()
        else:
            self._idle.put(channel)
        return answer

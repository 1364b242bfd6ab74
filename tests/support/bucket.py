"""An S3 server on loopback, which can go away and come back with all that it held."""

import logging
import socket
import uuid
from contextlib import ExitStack
from xml.etree import ElementTree

import httpx
from moto.server import ThreadedMotoServer


class Bucket(ExitStack):
    def __init__(self):
        super().__init__()
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        holder = self.enter_context(socket.socket())  # so that nobody else takes the port while it is away
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        self._port, name = holder.getsockname()[1], f"maps-{uuid.uuid4().hex}"
        endpoint = f"http://127.0.0.1:{self._port}"
        self._url = f"{endpoint}/{name}"
        # With both of these given, the client never turns to Amazon or to a metadata address.
        self.storage = {"url": f"s3://{name}/site", "endpoint": endpoint, "access_key": "test", "secret_key": "test"}
        self.settings = {f"storage.{key}": value for key, value in self.storage.items()}
        self._server = None
        self.come_back()
        self.callback(self.go_away)
        httpx.put(self._url, trust_env=False, timeout=60).raise_for_status()

    def come_back(self):
        self._server = ThreadedMotoServer("127.0.0.1", self._port, verbose=False)
        self._server.start()

    def go_away(self):
        if self._server:
            self._server.stop()
            self._server._server.server_close()  # else connections would wait unanswered
            self._server = None

    def size(self):
        listing = ElementTree.fromstring(httpx.get(self._url, trust_env=False, timeout=60).text)
        return sum(int(each.text) for each in listing.iterfind(".//{*}Size"))

"""A deployment of separate services, on loopback or on test hosts."""

import socket
import subprocess
from contextlib import ExitStack

import httpx

from loopline.launch.embedded_store import store_command
from loopline_shared.config.settings import StorageSettings
from loopline_shared.store.map_view import MapView
from loopline_shared.store.packs.saved_store import SavedStore
from loopline_shared.store.redis import Store, StoreUnavailable
from loopline_shared.store.redis.images.saving import save_store
from support.processes import Running, wait_for


class Here:
    """This host, with the interface of a test host."""

    address, prefix = "127.0.0.1", ()

    @staticmethod
    def call(function, *arguments):
        return function(*arguments)


class Site(ExitStack):
    def __init__(self, folder, server=Here, **settings):
        super().__init__()
        self.folder, self.server = folder, server
        (folder / "store").mkdir(parents=True)
        self.ports = {name: self._port() for name in ("redis", "sensors", "uplink", "queries", "poses", "http", "edge")}
        self._store_command, url = store_command(folder / "store", folder, self.ports["redis"])
        self._store_command += ["--bind", server.address]
        self.url = url.replace("127.0.0.1", server.address)
        storage = {key.partition(".")[2]: str(value) for key, value in settings.items() if key.startswith("storage.")}
        self.store = Store(self.url, StorageSettings(**storage))
        self.settings = {
            "network.redis": self.url,
            "network.uplink": f"tcp://{server.address}:{self.ports['uplink']}",
            **{f"network.{name}": f"tcp://127.0.0.1:{self.ports[name]}" for name in ("sensors", "queries", "poses")},
            "network.http_port": self.ports["http"],
            "spool.folder": folder / "spool",
            "input.speed": 0,
        } | settings

    def _port(self):
        holder = self.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return holder.getsockname()[1]

    def start_store(self):
        process = subprocess.Popen([*self.server.prefix, *self._store_command], stdout=subprocess.DEVNULL)
        self.callback(lambda: (process.kill(), process.wait()))
        return process

    def start(self, name, host=None, env=None, **settings):
        variables = {
            f"LOOPLINE_{key.upper().replace('.', '__')}": str(value)
            for key, value in (self.settings | settings).items()
        }
        variables |= {"TMPDIR": str(self.folder)} | (env or {})
        return self.enter_context(Running("service", name, env=variables, prefix=(host or self.server).prefix))

    def start_server(self, *names):
        return {"store": self.start_store()} | {name: self.start(name) for name in names or ("maps", "loops", "graph")}

    def read(self, question):
        """None while the store is away."""
        try:
            return self.server.call(question, self.store.map("default"))
        except StoreUnavailable:
            return None

    def finished(self, runs=1, seconds=240):
        def is_final(records):
            solution = records.solution()
            return solution and (solution.ended_runs, solution.nodes) == (runs, records.node_count())

        wait_for(lambda: self.read(is_final), seconds)
        return self.read(lambda records: MapView(records).refresh())

    def save(self, result):
        """Saves every map as a result folder without the files that are made from it."""
        saved = SavedStore(result / "store")
        save_store(self.store, saved)
        saved.tidy()
        return result

    def loop_ids(self):
        return self.read(lambda records: [state.loop.id for state in MapView(records).refresh().loops()])


def get(host, port, path, **options):
    """The JSON of a success, else None."""
    try:
        response = host.call(lambda: httpx.get(f"http://127.0.0.1:{port}{path}", trust_env=False, **options))
    except httpx.TransportError:
        return None
    return response.json() if response.is_success else None

"""A robot's uplink and a map server's writer in this process, on real sockets, which the test steps."""

from contextlib import ExitStack

from fastapi.testclient import TestClient

from loopline_gateway.app import make_app
from loopline_gateway.backend import Backend
from loopline_maps.service import _RobotTileThread, _UploadWriter
from loopline_odometry.service import _Uplink
from loopline_shared.config.settings import Settings
from loopline_shared.runtime import Runtime
from loopline_shared.store.redis import Store
from loopline_shared.transport.channel import Channel
from support.processes import wait_for


def settings_with(keys, robot="robot", **changes):
    return Settings(robot=robot).changed({"security.keys": keys and str(keys), **changes})


class MapServer(ExitStack):
    def __init__(self, redis_url, keys=None):
        super().__init__()
        self.store, self._keys, self.address = Store(redis_url), keys, "tcp://127.0.0.1:*"
        self.http = TestClient(make_app(Backend(Settings(), self.store, None, None)))
        self.start()
        self.callback(self.stop)

    def start(self):
        self.runtime = Runtime("maps", settings_with(self._keys))
        self.channel = Channel("router", 16, self.runtime.settings).bind(self.address, for_robots=True)
        self.address = self.channel.socket.last_endpoint.decode()
        self.step = _UploadWriter(
            self.runtime, self.store, self.channel, _RobotTileThread(self.runtime, self.store)
        ).step

    def stop(self):
        self.step = lambda: None
        self.channel.close()

    def robots(self):
        return {each["robot"]: each for each in self.http.get("/v1/status").json()["robots"]}

    def link_of(self, robot="robot"):
        return self.robots().get(robot, {}).get("link")


class Robot(ExitStack):
    def __init__(self, server, folder, keys=None, name="robot"):
        super().__init__()
        self._server = server
        changes = {"network.uplink": server.address, "spool.folder": str(folder / "spool")}
        self.runtime = Runtime("odometry", settings_with(keys, name, **changes))
        self.listeners = Channel("pub", 64).bind("tcp://127.0.0.1:*")
        self.uplink = _Uplink(self.runtime, self.listeners)
        for thread in (self.uplink, self.uplink.monitor):
            thread.start()
        self.callback(self.stop)

    def stop(self):
        if self.runtime.running:
            self.runtime.stopping.set()
            self.uplink.finish()
            self.uplink.monitor.join()
            self._server.step()
            for channel in (self.listeners, self.uplink._fresh, self.uplink._bulk):
                channel.close()

    @property
    def link(self):
        return self.uplink.monitor.link

    def until(self, condition):
        """Sends heartbeats, and lets the server work, until the condition holds."""

        def step():
            self.runtime.pulse()
            self.uplink.send_now(self.runtime.heartbeat("ready"))
            self._server.step()
            return condition()

        return wait_for(step, 40, pause=0.02)

    def until_link(self, state):
        self.until(lambda: self.link.state == state)
        return self.link.cause

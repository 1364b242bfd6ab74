"""Supervises all the processes of one `run`, `up` or `serve`."""

import os
import signal
import socket
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

from loopline.commands.service import run_gateway_once_asked, run_service
from loopline.launch.child import Child, Listener, read_logs
from loopline.launch.embedded_store import store_command
from loopline.launch.forking import Work, can_fork
from loopline.thresholds import LAUNCH
from loopline_shared.config.layers import to_yaml
from loopline_shared.config.settings import NetworkSettings, Settings
from loopline_shared.errors import InputError, LooplineError
from loopline_shared.store.packs.saved_store import PACK_FOLDER
from loopline_shared.store.redis import RecordsAway, Store, StoreUnavailable
from loopline_shared.transport.ports import listen

T = TypeVar("T")


class Stack:
    """Starts the store and the services on free ports, restarts those that die, and stops them all at the end."""

    def __init__(
        self,
        settings: Settings,
        data: Path | None,
        listener: Listener,
        *,
        has_journal: bool = True,
        is_synced: bool = True,
        handles_signals: bool = True,
    ) -> None:
        """`data` is the store's folder, which must exist by `start_store`. With None, nothing is kept."""
        self._handles_signals = handles_signals  # not within another program, whose signals and orphans are its own
        self.settings = settings
        self._data = data
        self.keeps_data = data is not None
        self._has_journal, self._is_synced = has_journal, is_synced
        self._listener = listener
        self.interrupts = 0
        self.children: dict[str, Child] = {}
        self.deaths: dict[str, list[float]] = defaultdict(list)
        self._exit = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as undo:
            self.scratch = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="loopline-")))
            self.data = self._data or self.scratch / "store"
            self._configure(undo)
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if self._handles_signals else ():
                if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # respect nohup
                    undo.callback(signal.signal, number, signal.signal(number, self._interrupt))
            self._exit = undo.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        with self._exit:
            self.stop(*(name for name in self.children if name != "store"))
            self.store.redis.close()
            self.stop("store")

    @property
    def url(self) -> str:
        host, port = self.settings.network.http_host, self.settings.network.http_port
        return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

    def start(self, *names: str) -> None:
        """Starts services. Where they can be forks, they share all that this process has imported by now."""
        for name in names:
            # A fork ends without the interpreter's clean-up, by which a participant takes its leave of a ROS graph.
            is_in_ros = name == "ingest" and (self.settings.input.path or "").startswith("ros2://")
            self._start(name, None if is_in_ros else partial(run_service, name, self._for_children))

    def start_gateway_when_asked_for(self) -> None:
        """Listens on the gateway's port, and spares its start until the first client connects."""
        network, usual = self.settings.network, Settings()
        if self.settings.security != usual.security or network.http_host != usual.network.http_host:
            return self.start("gateway")  # it may refuse these, which must show now
        with listen(network.http_host, network.http_port) as listener:
            if self._can_fork():
                return self._start("gateway", partial(run_gateway_once_asked, self._for_children, listener), listener)
        return self.start("gateway")

    def start_store(self) -> None:
        self.data.mkdir(mode=0o700, exist_ok=True)
        (self.data / PACK_FOLDER).mkdir(exist_ok=True)
        self.children["store"] = child = Child("store", self._store_command, os.environ, self._listener)
        self.wait_until(self._store_answers, "the store")
        child.is_ready = True

    def is_running(self, name: str) -> bool:
        return name in self.children and self.children[name].status is None

    def wait_until_ready(self, *names: str) -> None:
        self.wait_until(lambda: all(self.children[name].is_ready for name in names), " and ".join(names))

    def wait_until(self, done: Callable[[], bool], what: str) -> None:
        deadline = time.monotonic() + LAUNCH.start_seconds
        while not done():
            self.check_interrupt()
            if time.monotonic() > deadline:
                raise LooplineError(f"{what} did not start within {LAUNCH.start_seconds} s")
            self.watch(LAUNCH.start_poll_seconds)

    def check_interrupt(self) -> None:
        read_logs(self.children.values(), 0)
        if self.interrupts:
            raise KeyboardInterrupt

    def watch(self, seconds: float) -> None:
        """Waits a moment, and starts a dead child again unless that cannot help. Only ingest may end by itself."""
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            read_logs(self.children.values(), left)
        for child in self.children.values():
            if child.status is None or (child.name == "ingest" and child.status == 0):
                continue
            failure = child.failure()
            now = time.monotonic()
            # Ingest would start its recording over, and a child that failed before it was ready would fail again.
            is_hopeless = child.name == "ingest" or (child.status > 0 and not child.is_ready)
            if is_hopeless or isinstance(failure, InputError):
                raise failure
            deaths = self.deaths[child.name]
            deaths.append(now)
            if sum(now - then < LAUNCH.crash_seconds for then in deaths) > LAUNCH.most_crashes:
                raise LooplineError(
                    f"giving up after {LAUNCH.most_crashes} restarts in {LAUNCH.crash_seconds} s: {failure}"
                )
            self._listener(child.name, "warning", f"{str(failure).splitlines()[0].rstrip(':')}; starting it again")
            child.start()

    def despite_restarts(self, action: Callable[[], T]) -> T:
        """Repeats `action` until the store is there to answer it."""
        while True:
            try:
                return action()
            except RecordsAway:  # its packs are in a folder of its own, and will not come back
                raise
            except StoreUnavailable:
                self.watch(LAUNCH.idle_poll_seconds)

    def stop(self, *names: str) -> None:
        stopping = [self.children.pop(name) for name in names if name in self.children]
        for child in stopping:
            child.ask_to_stop()
        for child in stopping:
            child.wait(LAUNCH.stop_seconds)

    def allow_interrupt(self) -> None:
        """Lets a signal interrupt this process at once, for long work that has nothing to wind down."""
        for number in (signal.SIGINT, signal.SIGTERM) if self._handles_signals else ():
            signal.signal(number, signal.default_int_handler)

    def _can_fork(self) -> bool:
        return self._handles_signals and can_fork()

    def _start(self, name: str, run: Callable[[], int] | None, *kept: socket.socket) -> None:
        """`run` is what a fork would do in place of the command, with the `kept` sockets."""
        # The file has it all; a LOOPLINE_ variable left in place would override the command line.
        environment = {
            k: v for k, v in os.environ.items() if not k.startswith("LOOPLINE_") or k == "LOOPLINE_CACHE_DIR"
        }
        environment["TMPDIR"] = str(self.scratch)
        command = [sys.executable, "-P", "-m", "loopline", "service", name, "--config", str(self._config)]
        files = [each.fileno() for each in kept]
        work = Work(f"loopline service {name}", run, files) if run and self._can_fork() else None
        self.children[name] = Child(name, command, environment, self._listener, work)

    def _interrupt(self, *_: Any) -> None:
        self.interrupts += 1

    def _store_answers(self) -> bool:
        try:
            self.store.check_format()
        except StoreUnavailable:
            return False
        return True

    def _configure(self, undo: ExitStack) -> None:
        asked = self.settings.network
        if asked.http_port:
            listen(asked.http_host, asked.http_port).close()
        self._store_command, url = store_command(
            self.data,
            self.scratch,
            _reserve_port(undo),
            has_journal=self._has_journal,
            is_synced=self._is_synced,
        )
        chosen: dict[str, Any] = {"redis": url, "http_port": asked.http_port or _reserve_port(undo)}
        for name in ("sensors", "uplink", "queries", "poses"):
            default = NetworkSettings.model_fields[name].default
            # With no input of its own it waits for a Sender or a robot, which look for the usual ports.
            keeps_usual_port = not self.settings.input.path and name != "queries"
            if getattr(asked, name) == default and not (keeps_usual_port and _is_free(default)):
                chosen[name] = f"tcp://127.0.0.1:{_reserve_port(undo)}"
        self.settings = self.settings.changed({f"network.{name}": value for name, value in chosen.items()})
        own_folder = {"url": str(self.data.resolve()), "folder": PACK_FOLDER, "endpoint": None}
        self.settings = self.settings.changed({f"storage.{name}": value for name, value in own_folder.items()})
        for_children = {"log.format": "json", "spool.folder": self.settings.spool.folder or str(self.scratch / "spool")}
        if self.settings.spool.folder:  # it outlives this store, and the next would be sent what it has kept
            self.settings = self.settings.changed({"spool.keep_megabytes": 0})
        self._config = self.scratch / "settings.yaml"
        self._for_children = self.settings.changed(for_children)
        self._config.write_text(to_yaml(self._for_children, whole=True), encoding="utf-8")
        self.store = Store(url, self.settings.storage)


def _is_free(endpoint: str) -> bool:
    try:
        listen("127.0.0.1", int(endpoint.rpartition(":")[2])).close()
    except InputError:
        return False
    return True


def _reserve_port(undo: ExitStack) -> int:
    """Returns a free port. On Linux a bound socket that does not listen keeps it for our child."""
    holder = undo.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    port = holder.getsockname()[1]
    if sys.platform != "linux":
        holder.close()
    return port

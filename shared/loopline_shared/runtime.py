"""Gives every service a log, a way to be stopped, counters and a heartbeat."""

import json
import logging
import os
import re
import signal
import socket
import sys
import tempfile
import threading
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Literal

from loopline_shared.config.settings import Settings
from loopline_shared.messages import Heartbeat
from loopline_shared.messages.status import Link

READY = "ready"  # the log line that a launcher waits for
LINK_LINE = "link to"  # begins each log line about a robot's link
PULSE_SECONDS = 0.5  # between heartbeats
SILENT_SECONDS = 10.0  # then a service counts as down


class JsonFormatter(logging.Formatter):
    """Writes each log record as one line of JSON."""

    def __init__(self, service: str) -> None:
        super().__init__()
        self._service = service

    def format(self, record: logging.LogRecord) -> str:
        fields = {"time": round(record.created, 3), "level": record.levelname.lower(), "service": self._service}
        return json.dumps(fields | {"message": super().format(record)})


def pulse_file(service: str) -> Path:
    """Returns the file that a working service touches. A container's health check reads its age."""
    return Path(tempfile.gettempdir()) / f"loopline-{os.getuid()}-{service}.pulse"


def write_link(service: str, link: Link) -> None:
    """Leaves the state of a service's link where `loopline service --check` reads it."""
    unfinished = pulse_file(service).with_suffix(".new")
    with suppress(OSError):  # only that check would miss it
        unfinished.write_text(json.dumps(link))
        unfinished.replace(unfinished.with_suffix(".link"))


def read_link(service: str) -> Link | None:
    try:
        return Link(*json.loads(pulse_file(service).with_suffix(".link").read_text()))
    except (OSError, ValueError, TypeError):
        return None


class Runtime:
    """Holds one service's name, settings, log and counters. Any thread may set `stopping`."""

    def __init__(self, service: str, settings: Settings) -> None:
        self.service = service
        self.settings = settings
        host = re.sub(r"[^A-Za-z0-9]+", "-", socket.gethostname()).strip("-")[:40] or "host"
        self.instance = f"{host}-{os.getpid()}"
        self.log = logging.getLogger(service)
        self.counters: dict[str, float] = defaultdict(float)
        self.stopping = threading.Event()
        self.has_failed = False  # one of its threads has died
        self._next_pulse = 0.0

    def take_over_process(self) -> None:
        """Sets up this process's logging, and makes SIGTERM, SIGINT and a thread's death stop the service."""
        handler = logging.StreamHandler(sys.stderr)
        plain = logging.Formatter(f"%(asctime)s {self.service} %(levelname)s %(message)s")
        handler.setFormatter(JsonFormatter(self.service) if self.settings.log.format == "json" else plain)
        logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self.stopping.set())
        threading.excepthook = self._stop_for_thread

    def _stop_for_thread(self, death: threading.ExceptHookArgs) -> None:
        """Without the thread the service would pass for ready, and leave part of its work undone."""
        self.log.error("a thread has crashed, so the service stops", exc_info=death.exc_value)
        self.has_failed |= self.running  # one that is cut off by a stop has done its work
        self.stopping.set()

    @property
    def running(self) -> bool:
        return not self.stopping.is_set()

    def ready(self) -> None:
        self.log.info(READY)

    def pulse(self) -> Heartbeat | None:
        """Returns a heartbeat if one is due, and then touches the health check's file."""
        if time.monotonic() < self._next_pulse:
            return None
        self._next_pulse = time.monotonic() + PULSE_SECONDS
        with suppress(OSError):  # only a health check would miss it
            pulse_file(self.service).touch()
        return self.heartbeat("ready")

    def forget_pulse(self) -> None:
        """Removes the health check's file, so that the check fails."""
        with suppress(OSError):
            pulse_file(self.service).unlink()

    def heartbeat(self, state: Literal["ready", "finished", "stopped"]) -> Heartbeat:
        counters = self.counters | {"cpu_seconds": time.process_time()}
        return Heartbeat(service=self.service, instance=self.instance, state=state, counters=counters)

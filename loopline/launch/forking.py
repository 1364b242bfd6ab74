"""Starts several services from one fork server, since importing the same libraries in each costs seconds."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial

from loopline.launch.orphans import adopt_orphans, die_with
from loopline.thresholds import LAUNCH


class ForkedProcess:
    """Is a child process, with those members of subprocess.Popen that the launcher uses."""

    def __init__(self, pid: int, log: int) -> None:
        self.pid = pid
        self.stdout = open(log, errors="replace")  # noqa: SIM115
        self.returncode: int | None = None

    def poll(self) -> int | None:
        if self.returncode is None:
            pid, status = os.waitpid(self.pid, os.WNOHANG)
            self.returncode = os.waitstatus_to_exitcode(status) if pid else None
        return self.returncode

    def wait(self, timeout: float | None = None) -> int:
        began = time.monotonic()
        while (status := self.poll()) is None:
            if timeout is not None and time.monotonic() - began > timeout:
                raise subprocess.TimeoutExpired(str(self.pid), timeout)
            time.sleep(LAUNCH.adoption_poll_seconds)
        return status

    def send_signal(self, number: signal.Signals) -> None:
        if self.poll() is None:
            os.kill(self.pid, number)


class ForkServer:
    """Runs `fork_server.py` until it is closed. What it has forked are this process's children, and outlive it."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        self._requests, own_end = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with own_end:
            # SPT_NOENV keeps a service's title from overwriting its environment.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "loopline.launch.fork_server", str(own_end.fileno())],
                env={**environment, "SPT_NOENV": "1"}, pass_fds=[own_end.fileno()], stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, process_group=0,
                preexec_fn=partial(die_with, os.getpid()),
            )  # fmt: skip

    @classmethod
    def if_possible(cls, environment: Mapping[str, str]) -> "ForkServer | None":
        with suppress(OSError):
            return cls(environment) if adopt_orphans(adopts=True) else None
        return None

    def fork(self, arguments: Sequence[str]) -> ForkedProcess | None:
        """Runs `loopline` with `arguments`, which start a service. Returns None if it could not."""
        reader, writer = os.pipe()
        try:
            socket.send_fds(self._requests, [json.dumps(list(arguments)).encode()], [writer])
            pid = int(self._requests.recv(32) or 0)
        except OSError:
            pid = 0
        finally:
            os.close(writer)
        if pid:
            return ForkedProcess(pid, reader)
        os.close(reader)
        return None

    def close(self) -> None:
        self._requests.close()
        self._process.kill()
        self._process.wait()
        adopt_orphans(adopts=False)

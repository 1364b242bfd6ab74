"""Runs one child process and reads its log."""

import fcntl
import json
import os
import select
import signal
import subprocess
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial

from loopline.launch.forking import ForkedProcess, Work
from loopline.launch.orphans import die_with
from loopline.thresholds import LAUNCH
from loopline_shared.errors import InputError, LooplineError
from loopline_shared.runtime import READY

Listener = Callable[[str, str, str], None]  # child, level, message


class Child:
    """Runs a process that dies with the launcher, and passes each line of its log to a listener.

    `read_logs` reads it. A thread of its own would keep the launcher from forking.
    """

    def __init__(
        self,
        name: str,
        command: Sequence[str],
        environment: Mapping[str, str],
        listener: Listener,
        work: Work | None = None,
    ) -> None:
        """With `work`, it begins as a fork that does the same as the command. After a death, the command is run."""
        self.name = name
        self._command = command
        self._environment = environment
        self._listener = listener
        self.is_ready = False
        self.log: int | None = None  # the descriptor to read it from, until it ends
        self._unfinished_line = b""
        self._last_messages: deque[str] = deque(maxlen=LAUNCH.kept_log_lines)
        self.start(work)

    def start(self, work: Work | None = None) -> None:
        self._last_messages.clear()
        reader, writer = os.pipe()
        with suppress(OSError, AttributeError):  # so that it need not wait while the launcher is busy; Linux only
            fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, LAUNCH.log_bytes)
        try:
            self.process = ForkedProcess(work, self._environment, writer) if work else self._spawn(writer)
        except OSError as error:
            os.close(reader)
            raise LooplineError(f"cannot start {self.name} ({self._command[0]}): {error.strerror}") from None
        finally:
            os.close(writer)
        self.log = reader

    def _spawn(self, log: int) -> subprocess.Popen[bytes]:
        # In a group of its own, Ctrl-C reaches only the launcher, which then stops the children in order.
        return subprocess.Popen(
            self._command, env=self._environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log, process_group=0,
            preexec_fn=partial(die_with, os.getpid()),
        )  # fmt: skip

    @property
    def status(self) -> int | None:
        return self.process.poll()

    def failure(self) -> LooplineError:
        """Returns an error that says why the process ended, with its last messages."""
        status = self.process.wait()
        self._finish_log()
        output = "\n".join(self._last_messages)
        if status == InputError.exit_status and output:
            return InputError(self._last_messages[-1].removeprefix("loopline: "))
        how = f"was killed by {signal.Signals(-status).name}" if status < 0 else f"stopped with status {status}"
        return LooplineError(f"{self.name} {how}" + (f":\n{output}" if output else ""))

    def ask_to_stop(self) -> None:
        read_logs([self], 0)
        # Before it is ready it has nothing to save, and may be deep in the compiler.
        self.process.send_signal(signal.SIGTERM if self.is_ready else signal.SIGKILL)

    def wait(self, seconds: float) -> None:
        """Waits for its end, and kills it if that does not come in time."""
        deadline = time.monotonic() + seconds
        while self.status is None and time.monotonic() < deadline:
            read_logs([self], LAUNCH.exit_poll_seconds if self.log is None else LAUNCH.idle_poll_seconds)
        self.process.send_signal(signal.SIGKILL)
        self.process.wait()
        self._finish_log()

    def read_log(self, log: int) -> None:
        """Takes what has been written since the last call. There must be something, or the log's end."""
        written = os.read(log, LAUNCH.log_bytes)
        *lines, self._unfinished_line = (self._unfinished_line + written).split(b"\n")
        for line in lines:
            self._take(line)
        if not written:
            self._close_log(log)

    def _finish_log(self) -> None:
        deadline = time.monotonic() + LAUNCH.log_seconds  # a process that it started may still hold the pipe
        while self.log is not None and (left := deadline - time.monotonic()) > 0:
            read_logs([self], left)
        if self.log is not None:
            self._close_log(self.log)

    def _close_log(self, log: int) -> None:
        os.close(log)
        self.log, last_line, self._unfinished_line = None, self._unfinished_line, b""
        if last_line:
            self._take(last_line)

    def _take(self, line: bytes) -> None:
        text = line.decode(errors="replace")
        try:
            record = json.loads(text)
            level, message = record["level"], record["message"]
        except (ValueError, KeyError, TypeError):
            level, message = "output", text.rstrip()
        if message == READY:
            self.is_ready = True
        elif level != "info":
            self._last_messages.append(message)
        with suppress(OSError):  # a terminal that has hung up must not keep the result from being saved
            self._listener(self.name, level, message)


def read_logs(children: Iterable[Child], seconds: float) -> None:
    """Waits at most this long for any of the children to write or to end, and reads what they wrote."""
    by_log = {child.log: child for child in children if child.log is not None}
    poller = select.poll()
    for log in by_log:
        poller.register(log, select.POLLIN)
    for log, _ in poller.poll(1000 * seconds):
        by_log[log].read_log(log)

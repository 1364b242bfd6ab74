"""Runs one child process and reads its log."""

import json
import os
import signal
import subprocess
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from loopline.launch.forking import ForkedProcess
from loopline.launch.orphans import die_with
from loopline.thresholds import LAUNCH
from loopline_shared.errors import InputError, LooplineError
from loopline_shared.runtime import READY

Listener = Callable[[str, str, str], None]  # child, level, message
Process = subprocess.Popen[str] | ForkedProcess


class Child:
    """Runs a process that dies with the launcher, and passes each line of its log to a listener."""

    def __init__(
        self,
        name: str,
        command: Sequence[str],
        environment: Mapping[str, str],
        listener: Listener,
        forked: ForkedProcess | None = None,
    ) -> None:
        """`forked` already runs the command. It is started anew only after that has died."""
        self.name = name
        self._command = command
        self._environment = environment
        self._listener = listener
        self.ready = threading.Event()
        self._last_messages: deque[str] = deque(maxlen=LAUNCH.kept_log_lines)
        self._follow(forked or self._spawn())

    def start(self) -> None:
        self._last_messages.clear()
        self._follow(self._spawn())

    def _spawn(self) -> Process:
        try:
            # In a group of its own, Ctrl-C reaches only the launcher, which then stops the children in order.
            return subprocess.Popen(
                self._command, env=self._environment, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT, text=True, errors="replace", process_group=0,
                preexec_fn=partial(die_with, os.getpid()),
            )  # fmt: skip
        except OSError as error:
            raise LooplineError(f"cannot start {self.name} ({self._command[0]}): {error.strerror}") from None

    def _follow(self, process: Process) -> None:
        self.process = process
        self._reader = threading.Thread(target=self._read, args=(process,), daemon=True)
        self._reader.start()

    @property
    def status(self) -> int | None:
        return self.process.poll()

    def failure(self) -> LooplineError:
        """Returns an error that says why the process ended, with its last messages."""
        self._reader.join(LAUNCH.log_seconds)
        status = self.process.wait()
        output = "\n".join(self._last_messages)
        if status == InputError.exit_status and output:
            return InputError(self._last_messages[-1].removeprefix("loopline: "))
        how = f"was killed by {signal.Signals(-status).name}" if status < 0 else f"stopped with status {status}"
        return LooplineError(f"{self.name} {how}" + (f":\n{output}" if output else ""))

    def ask_to_stop(self) -> None:
        # Before it is ready it has nothing to save, and may be deep in the compiler.
        self.process.send_signal(signal.SIGTERM if self.ready.is_set() else signal.SIGKILL)

    def wait(self, seconds: float) -> None:
        try:
            self.process.wait(seconds)
        except subprocess.TimeoutExpired:
            self.process.send_signal(signal.SIGKILL)
            self.process.wait()
        self._reader.join(LAUNCH.log_seconds)

    def _read(self, process: Process) -> None:
        with process.stdout or open(os.devnull) as lines:
            for line in lines:
                try:
                    record = json.loads(line)
                    level, message = record["level"], record["message"]
                except (ValueError, KeyError, TypeError):
                    level, message = "output", line.rstrip()
                if message == READY:
                    self.ready.set()
                elif level != "info":
                    self._last_messages.append(message)
                self._listener(self.name, level, message)

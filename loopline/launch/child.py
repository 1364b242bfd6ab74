"""Runs one child process and reads its log."""

import ctypes
import json
import os
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence

from loopline.thresholds import LAUNCH
from loopline_shared.errors import InputError, LooplineError
from loopline_shared.runtime import READY

Listener = Callable[[str, str, str], None]  # child, level, message

_PR_SET_PDEATHSIG = 1
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


class Child:
    """Runs a process that dies with the launcher, and passes each line of its log to a listener."""

    def __init__(self, name: str, command: Sequence[str], environment: Mapping[str, str], listener: Listener) -> None:
        self.name = name
        self._command = command
        self._environment = environment
        self._listener = listener
        self.ready = threading.Event()
        self._last_messages: deque[str] = deque(maxlen=LAUNCH.kept_log_lines)
        self.start()

    def start(self) -> None:
        self._last_messages.clear()
        launcher = os.getpid()

        def die_with_launcher() -> None:
            if _prctl:
                _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
            if os.getppid() != launcher:
                os._exit(1)

        try:
            # In a group of its own, Ctrl-C reaches only the launcher, which then stops the children in order.
            self.process = subprocess.Popen(
                self._command, env=self._environment, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT, text=True, errors="replace", process_group=0, preexec_fn=die_with_launcher,
            )  # fmt: skip
        except OSError as error:
            raise LooplineError(f"cannot start {self.name} ({self._command[0]}): {error.strerror}") from None
        self._reader = threading.Thread(target=self._read, args=(self.process,), daemon=True)
        self._reader.start()

    @property
    def status(self) -> int | None:
        return self.process.poll()

    def failure(self) -> LooplineError:
        """Returns an error that says why the process ended, with its last messages."""
        self._reader.join(LAUNCH.log_seconds)
        status = self.process.returncode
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
            self.process.kill()
            self.process.wait()
        self._reader.join(LAUNCH.log_seconds)

    def _read(self, process: subprocess.Popen[str]) -> None:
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

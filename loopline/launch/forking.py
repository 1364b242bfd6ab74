"""Starts a service as a fork of the launcher, since importing the same libraries in each process costs seconds."""

import gc
import os
import signal
import sys
import tempfile
import traceback
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import NamedTuple

from loopline.launch.orphans import die_with

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Work(NamedTuple):
    """Says what a fork does."""

    title: str  # as `ps` shows it
    run: Callable[[], int]  # returns the exit status
    kept_files: Collection[int] = ()  # the launcher's other descriptors are closed


class ForkedProcess:
    """Is a child process, with those members of subprocess.Popen that the launcher uses."""

    def __init__(self, work: Work, environment: Mapping[str, str], log: int) -> None:
        """`log` is the descriptor that takes all its output."""
        self.returncode: int | None = None
        launcher = os.getpid()
        sys.stdout.flush()
        sys.stderr.flush()
        gc.freeze()  # a collection would write to every object, and so copy the pages that the processes share
        unblocked = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)  # or the launcher's handlers could run there
        try:
            self.pid = os.fork()
            if not self.pid:
                status = 1
                try:
                    _leave_launcher(launcher, work, environment, log)
                    signal.pthread_sigmask(signal.SIG_SETMASK, unblocked)
                    status = _status_of(work.run)
                finally:
                    os._exit(status)  # the callers' frames are the launcher's, and must not clean up after it
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, unblocked)

    def poll(self) -> int | None:
        return self._reap(os.WNOHANG)

    def wait(self) -> int:
        return self._reap(0) or 0

    def send_signal(self, number: signal.Signals) -> None:
        if self.poll() is None:
            os.kill(self.pid, number)

    def _reap(self, options: int) -> int | None:
        if self.returncode is None:
            pid, status = os.waitpid(self.pid, options)
            self.returncode = os.waitstatus_to_exitcode(status) if pid else None
        return self.returncode


def can_fork() -> bool:
    """Is true on Linux while this process has one thread. A fork has no others, but would have their locks."""
    with suppress(OSError):
        return len(os.listdir("/proc/self/task")) == 1
    return False


def _leave_launcher(launcher: int, work: Work, environment: Mapping[str, str], log: int) -> None:
    """Makes a new fork like a process that was started afresh."""
    os.setpgid(0, 0)
    die_with(launcher)
    for number in _SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.SIG_DFL)
    os.dup2(log, 1)
    os.dup2(log, 2)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for descriptor in {*map(int, os.listdir("/proc/self/fd"))} - {0, 1, 2, *work.kept_files}:
        with suppress(OSError):  # the listing's own is closed already
            os.close(descriptor)
    sys.stdout = sys.stderr = open(2, "w", buffering=1, errors="backslashreplace", closefd=False)  # noqa: SIM115
    _set_title(work.title)
    os.environ.clear()
    os.environ.update(environment)
    tempfile.tempdir = None


def _set_title(title: str) -> None:
    """Call it before the environment is changed, by which the library finds the command line."""
    os.environ["SPT_NOENV"] = "1"  # or the title would overwrite the environment
    from setproctitle import setproctitle  # it may read that variable as it is imported

    setproctitle(title)


def _status_of(run: Callable[[], int]) -> int:
    try:
        return run()
    except SystemExit as request:
        return request.code if isinstance(request.code, int) else int(request.code is not None)
    except BaseException:
        traceback.print_exc()
        return 1

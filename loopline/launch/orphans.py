"""Ties processes to the launcher, where Linux allows it."""

import ctypes
import os
import signal
import sys

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


def die_with(launcher: int) -> None:
    """Makes this process end when its parent does, or at once if that is no longer the launcher."""
    if _prctl:
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != launcher:
        os._exit(1)


def adopt_orphans(*, adopts: bool) -> bool:
    """Sets whether descendants whose parent ends become this process's children. Returns False if they cannot."""
    return _prctl is not None and _prctl(_PR_SET_CHILD_SUBREAPER, int(adopts), 0, 0, 0) == 0

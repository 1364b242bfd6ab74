"""Compiles kernels with numba, and decides where their machine code is cached."""

import fcntl
import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# All of fastmath but the promise that no NaN or infinity occurs: sensors send both.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def cache_root() -> Path:
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("LOOPLINE_CACHE_DIR") or Path(user_cache) / "loopline")


@cache
def cache_folder(kernels: Path) -> Path:
    """Returns the cache folder for a folder of kernels.

    Numba misses a change in a callee's file, so the name is a hash of all sources that a kernel can call.
    """
    sources = sorted({*kernels.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    return cache_root() / hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


@contextmanager
def compiling() -> Iterator[None]:
    """Locks the cache while a service warms up, as processes that write it at the same time can lose entries."""
    try:
        cache_root().mkdir(parents=True, exist_ok=True)
        folder = os.open(cache_root(), os.O_RDONLY)
    except OSError:  # numba then falls back to a cache beside the sources
        yield
        return
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield
    finally:
        os.close(folder)


def _compile(function: F, **options: Any) -> F:
    # Numba reads its cache folder as it decorates; other users of numba in this process keep previous_folder.
    previous_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder(Path(function.__code__.co_filename).parent))
    try:
        return cast(
            F, numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy", **options)(function)
        )
    finally:
        numba.config.CACHE_DIR = previous_folder


def kernel(function: F) -> F:
    """Compiles a function on its first call, and caches the result."""
    return _compile(function)


def leaf(function: F) -> F:
    """Compiles a kernel that allocates nothing, without the reference counting that would dominate a per-point call."""
    return _compile(function, _nrt=False, forceinline=True)

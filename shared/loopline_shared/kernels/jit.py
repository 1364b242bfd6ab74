"""Compiles kernels with numba, and decides where their machine code is cached."""

import fcntl
import gc
import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.extending import overload

F = TypeVar("F", bound=Callable[..., Any])

# All of fastmath but the promise that no NaN or infinity occurs: sensors send both.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_LEAF_OPTIONS = _OPTIONS | {"_nrt": False, "forceinline": True}
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # while compiling; at Python's own rate, collections take a tenth of the time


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
    """Lets garbage gather while a service warms up, since the compiler makes millions of objects."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def prepare_loading() -> None:
    """Sets up what cached machine code calls. A process that forks does it once for all."""
    rtsys.initialize(cpu_target.target_context)


class _SharedCache(FunctionCache):
    """Is numba's cache of one function, made quick to load from, and safe for processes that compile side by side."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba's own method first imports all that its compiler knows, which takes longer than to load every kernel.
        prepare_loading()
        with self._locked(fcntl.LOCK_SH):
            return self._load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with self._locked(fcntl.LOCK_EX):  # or two processes could give one file to two signatures
            super().save_overload(sig, data)

    @contextmanager
    def _locked(self, how: int) -> Iterator[None]:
        with ExitStack() as unlock:
            with suppress(OSError):  # the folder has been deleted, or its file system has no locks
                folder = os.open(self.cache_path, os.O_RDONLY)
                unlock.callback(os.close, folder)
                fcntl.flock(folder, how)
            yield


def _compile(function: F, options: dict[str, Any]) -> F:
    compiled: Any = numba.njit(**options)(function)
    # Numba reads its cache folder as it makes a cache; other users of numba in this process keep previous_folder.
    previous_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder(Path(function.__code__.co_filename).parent))
    try:
        if compiled is not function:  # which it is under NUMBA_DISABLE_JIT
            compiled._cache = _SharedCache(function)
    finally:
        numba.config.CACHE_DIR = previous_folder
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compiles a function on its first call, and caches the result."""
    return _compile(function, _OPTIONS)


def leaf(function: F) -> F:
    """Compiles a kernel that allocates nothing, without the reference counting that would dominate a per-point call.

    Kernels inline it as an overload. That needs no wrapper for Python, and is not compiled anew for each constant.
    """
    on_its_own = cache(lambda: _compile(function, _LEAF_OPTIONS))

    @wraps(function)
    def from_python(*arguments: Any, **named: Any) -> Any:
        return on_its_own()(*arguments, **named)

    @overload(from_python, jit_options=_LEAF_OPTIONS, strict=False)
    def in_kernels(*arguments: Any, **named: Any) -> F:
        return function

    return cast(F, from_python)

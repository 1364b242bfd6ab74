"""Keeps a file nameless until it is whole, so that not even a kill leaves a part of it behind."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from loopline.results.files import replacing


@contextmanager
def nameless_until_whole(path: Path) -> Iterator[Path]:
    """Yields a path to write to, which resolves to one on the same disk. Then the file appears at `path`."""
    try:
        handle = os.open(path.parent, os.O_TMPFILE | os.O_RDWR, 0o666)
    except (AttributeError, OSError):  # NFS and exFAT have no nameless files, so there a kill leaves a hidden folder
        handle = None
    if handle is None:
        with replacing(path) as partial:
            yield partial
        return
    try:
        yield (nameless := Path(f"/proc/self/fd/{handle}"))
        with replacing(path) as partial:  # a link cannot replace a file
            os.link(nameless, partial, src_dir_fd=handle)  # with any descriptor, Python follows the link in /proc
    finally:
        os.close(handle)

"""Chooses a dense map's format, and writes the file whole or not at all."""

from collections.abc import Iterable
from importlib import import_module
from itertools import chain
from pathlib import Path

from loopline.dense.blocks import DenseBlock
from loopline.dense.formats.batches import Columns, to_batches
from loopline.dense.formats.nameless import nameless_until_whole
from loopline_shared.errors import InputError
from loopline_shared.messages import Georeference

# The module whose `write_<format>` writes each format. Only the one that is needed is imported.
_MODULES = {"ply": "rows", "pcd": "rows", "las": "las", "laz": "las", "copc": "copc.file", "e57": "e57"}
DENSE_FORMATS = tuple(_MODULES)


def dense_format(path: Path, form: str | None = None) -> str:
    """Returns the format that `form` names, or else the file's name. Raises InputError if it cannot be written."""
    form = (form or ("copc" if path.name.lower().endswith(".copc.laz") else path.suffix[1:])).lower()
    if form not in DENSE_FORMATS:
        raise InputError(
            f"{form!r} is not a format of a dense map; end the file's name with .ply, .pcd, .las, .laz, .copc.laz or "
            f".e57, or give --format: {', '.join(DENSE_FORMATS)}"
        )
    if form == "e57":
        try:
            import_module("pye57")
        except ImportError as error:
            remedy = "In Loopline's folder, run: pip install '.[e57]'"
            raise InputError(f"an E57 file needs the e57 extra ({error}). {remedy}") from None
    return form


def write_dense(path: Path, form: str, blocks: Iterable[DenseBlock], georeference: Georeference | None) -> int:
    """Writes the blocks, which are read once, and returns the number of points.

    `path` is replaced only by a whole file. A map without points, or a disk without room, raises InputError.
    """
    form = dense_format(path, form)
    write = getattr(import_module(f"{__package__}.{_MODULES[form]}"), f"write_{form}")
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with nameless_until_whole(path) as partial:
            batches = to_batches(blocks)
            if (first := next(batches, None)) is None:
                raise InputError(f"the dense map has no points, so {path} was not written")
            return int(write(partial, Columns.of(first), chain([first], batches), georeference))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None

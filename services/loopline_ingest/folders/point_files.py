"""Reads a PCD, PLY, LAS or KITTI file as a structured array. A header is checked against the file first."""

import io
import re
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lzf
import numpy as np

from loopline_ingest.folders.thresholds import FOLDERS
from loopline_shared.arrays import Array
from loopline_shared.limits import SCAN_POINTS
from loopline_shared.text.files import decode_text

XYZI = np.dtype([("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("intensity", "<f4")])
_PLY_TYPES = {
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
}
_MAP_POINTS = 2**32 - 1  # the most that LAS 1.2 can count
_LARGEST_READ = 1 << 27  # bytes, which is more than any scan
_MOST_LZF_GAIN = 100  # the format cannot compress better


def read_points(path: Path) -> Array:
    """Returns the file's (N,) structured points, in its own frame and units. Raises ValueError with the cause."""
    with _naming_faults(path):
        return READERS[path.suffix.lower()](path)


def read_cloud(path: Path) -> Iterator[Array]:
    """Yields a map of any size in parts, each (N, 3) float64 in the file's own frame. Raises ValueError likewise."""
    suffix = path.suffix.lower()
    if suffix not in (".pcd", ".ply", ".las", ".laz"):
        raise ValueError("a map is a result folder, or a PCD, PLY, LAS or LAZ file")
    with _naming_faults(path):
        if suffix in (".las", ".laz"):
            parts: Iterable[Array] = _las_parts(path, _MAP_POINTS)
        else:
            whole = (_read_pcd if suffix == ".pcd" else _read_ply)(path, _MAP_POINTS)
            parts = (whole[first : first + SCAN_POINTS] for first in range(0, len(whole), SCAN_POINTS))
        for part in parts:
            names = {name.lower(): name for name in part.dtype.names or ()}
            if not names.keys() >= set("xyz"):
                raise ValueError("its points have no x, y and z")
            yield np.column_stack([part[names[axis]] for axis in "xyz"]).astype(np.float64)


@contextmanager
def _naming_faults(path: Path) -> Iterator[None]:
    if not path.stat().st_size:
        raise ValueError("the file is empty")
    try:
        yield
    except (LookupError, TypeError, OverflowError, struct.error) as error:
        raise ValueError(f"its header is not valid ({error!r})") from None


def _read_pcd(path: Path, most: int = SCAN_POINTS) -> Array:
    lines, body = _split_header(path, rb"(?im)^[ \t]*DATA[ \t]+\w+[ \t]*(\r\n|\n|\r|\Z)")
    header = {words[0].upper(): words[1:] for words in lines}
    count = int(header["POINTS"][0]) if "POINTS" in header else int(header["WIDTH"][0]) * int(header["HEIGHT"][0])
    count, dtype = _checked(count, most), _pcd_dtype(header)
    encoding = header["DATA"][0].lower()
    if encoding != "binary_compressed":
        return _rows(body, dtype, count, is_text={"ascii": True, "binary": False}[encoding])
    return _decompress_pcd(body, dtype, count)


def _pcd_dtype(header: dict[str, list[str]]) -> np.dtype:
    """Returns the type of one point. Padding and fields with several values get placeholder names."""
    counts = header.get("COUNT", ["1"] * len(header["FIELDS"]))
    described = zip(header["FIELDS"], header["TYPE"], header["SIZE"], counts, strict=True)
    fields = []
    for at, (name, kind, size, repeats) in enumerate(described):
        is_scalar = repeats == "1"
        label = name if is_scalar and name != "_" else f"_{at}"
        fields.append((label, f"<{kind.lower()}{int(size)}", () if is_scalar else (int(repeats),)))
    return np.dtype(fields)


def _decompress_pcd(body: memoryview, dtype: np.dtype, count: int) -> Array:
    packed, size = struct.unpack_from("<II", body)
    if size != count * dtype.itemsize or packed > len(body) - 8 or size > _MOST_LZF_GAIN * packed:
        raise ValueError(f"its header claims {count} points, which its data does not hold")
    columns = lzf.decompress(bytes(body[8 : 8 + packed]), size) if count else b""
    if columns is None or len(columns) != size:
        raise ValueError("its compressed data is damaged")
    points = np.zeros(count, dtype)
    at = 0
    for name in dtype.names or ():  # stored field by field
        points[name] = np.frombuffer(columns, dtype[name], count, at)
        at += count * dtype[name].itemsize
    return points


def _read_ply(path: Path, most: int = SCAN_POINTS) -> Array:
    lines, body = _split_header(path, rb"(?im)^[ \t]*end_header[ \t]*(\r\n|\n|\r|\Z)")
    encoding = next(words[1] for words in [*lines, ["format", "missing"]] if words[0] == "format")
    order: Any = {"ascii": "<", "binary_little_endian": "<", "binary_big_endian": ">"}[encoding]
    elements = [at for at, words in enumerate(lines) if words[0] == "element"]
    if not elements or lines[elements[0]][1] != "vertex":
        raise ValueError("its first element is not the vertices")
    vertices_end = elements[1] if len(elements) > 1 else None
    properties = [words for words in lines[elements[0] : vertices_end] if words[0] == "property"]
    dtype = np.dtype(
        [(words[2], np.dtype(_PLY_TYPES.get(words[1], words[1])).newbyteorder(order)) for words in properties]
    )
    return _rows(body, dtype, _checked(int(lines[elements[0]][2]), most), is_text=encoding == "ascii")


def _read_las(path: Path) -> Array:
    return next(_las_parts(path, SCAN_POINTS))


def _las_parts(path: Path, most: int) -> Iterator[Array]:
    """Yields at least one part, each as large as a scan may be."""
    import laspy

    with path.open("rb") as file:
        head = file.read(104)
    size = path.stat().st_size
    points_start, records = struct.unpack_from("<II", head, 96)
    if points_start > size or 54 * records > size:
        raise ValueError("its header claims more than the file holds")
    try:
        with laspy.open(path, read_evlrs=False, laz_backend=laspy.LazBackend.Lazrs) as reader:
            count = _checked(reader.header.point_count, most)
            max_ratio = FOLDERS.max_laz_ratio if reader.header.are_points_compressed else 1
            if count * reader.header.point_format.size > size * max_ratio:
                raise ValueError(f"its header claims {count} points, which its data does not hold")
            if reader.header.are_points_compressed:
                _check_chunk_table(path, points_start, count)
            names = ["x", "y", "z", "intensity"]
            if "gps_time" in reader.header.point_format.dimension_names:
                names.append("gps_time")
            for first in range(0, max(count, 1), SCAN_POINTS):
                points = reader.read_points(min(count - first, SCAN_POINTS))
                yield structured({name: np.asarray(getattr(points, name)) for name in names})
    except BaseException as error:
        # A panic of the LAZ decoder has a class that cannot be imported.
        if isinstance(error, laspy.LaspyException | RuntimeError | EOFError) or "Panic" in type(error).__name__:
            raise ValueError(f"not a valid LAS file ({error})") from None
        raise


def _check_chunk_table(path: Path, points_start: int, count: int) -> None:
    """Refuses a damaged chunk table: the LAZ decoder allocates what it claims, and aborts if it cannot."""
    content = _content_of(path)
    (table,) = struct.unpack_from("<q", content, points_start)
    if table == -1:  # written as a stream, so the table's position is at the end
        (table,) = struct.unpack("<q", content[-8:])
    if not points_start < table <= len(content) - 8 or struct.unpack_from("<4xI", content, table)[0] > count + 1:
        raise ValueError("its table of chunks is damaged or cut off")


def read_kitti_bin(path: Path) -> Array:
    if path.stat().st_size % XYZI.itemsize:
        raise ValueError("its size is not a whole number of 16-byte points")
    return np.fromfile(path, XYZI, _checked(path.stat().st_size // XYZI.itemsize))


def read_kitti_text(path: Path) -> Array:
    return np.loadtxt(path, XYZI, ndmin=1)


def structured(columns: dict[str, Array]) -> Array:
    """Packs (N,) columns, which include "x", into one (N,) structured array."""
    points = np.empty(len(columns["x"]), [(name, column.dtype) for name, column in columns.items()])
    for name, column in columns.items():
        points[name] = column
    return points


def _content_of(path: Path) -> memoryview:
    """A large file is mapped, so that it need not fit in memory."""
    return np.memmap(path, mode="r").data if path.stat().st_size > _LARGEST_READ else memoryview(path.read_bytes())


def _split_header(path: Path, last_line: bytes) -> tuple[list[list[str]], memoryview]:
    content = _content_of(path)
    # An editor may have saved an ASCII file as UTF-16 or with a byte order mark.
    if content[:2] in (b"\xff\xfe", b"\xfe\xff", b"\xef\xbb") or 0 in content[:2]:
        content = memoryview(decode_text(bytes(content), path).encode())
    if not (end := re.search(last_line, content[: FOLDERS.max_header_bytes])):
        raise ValueError(f"it has no {path.suffix[1:].upper()} header")
    lines = (line.split() for line in str(content[: end.end()], errors="replace").splitlines())
    return [words for words in lines if words and not words[0].startswith("#")], content[end.end() :]


def _rows(body: memoryview, dtype: np.dtype, count: int, *, is_text: bool) -> Array:
    if not dtype.names or dtype.hasobject or count * (len(dtype.names) if is_text else dtype.itemsize) > len(body):
        raise ValueError(f"its header claims {count} points, which its data does not hold")
    if not is_text or not count:
        return np.frombuffer(body, dtype, count)
    lines = [line for line in str(body, errors="replace").replace(",", ".").splitlines() if line.strip()][:count]
    if len(lines) < count:
        raise ValueError(f"its header claims {count} points, and it has {len(lines)}")
    return np.loadtxt(io.StringIO("\n".join(lines)), dtype, ndmin=1)


def _checked(count: int, most: int = SCAN_POINTS) -> int:
    if not 0 <= count <= most:
        raise ValueError(
            f"it claims {count} points, and a {'scan' if most == SCAN_POINTS else 'map'} may have {most:,}"
        )
    return count


READERS: dict[str, Callable[[Path], Array]] = {
    ".pcd": _read_pcd,
    ".ply": _read_ply,
    ".laz": _read_las,
    ".las": _read_las,
    ".bin": read_kitti_bin,
}

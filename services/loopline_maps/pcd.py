"""Writes a binary PCD file from blocks of points."""

from collections.abc import Iterable
from typing import BinaryIO

from loopline_shared.arrays import Array

_WIDEST = 10**12


def write_pcd(file: BinaryIO, blocks: Iterable[Array]) -> int:
    """Returns the number of points. It is known only at the end, so the header is written twice at one length."""
    file.write(_header(0))
    count = 0
    for rows in blocks:
        file.write(rows.astype("<f4").tobytes())
        count += len(rows)
    file.seek(0)
    file.write(_header(count))
    return count


def _header(count: int) -> bytes:
    padding = " " * 2 * (len(str(_WIDEST)) - len(str(count)))
    return (
        f"# .PCD v0.7 - Point Cloud Data file format{padding}\nVERSION 0.7\nFIELDS x y z intensity\nSIZE 4 4 4 4\n"
        f"TYPE F F F F\nCOUNT 1 1 1 1\nWIDTH {count}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary\n"
    ).encode()

"""Writes a dense map as binary PLY or PCD, in the map frame."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np

from loopline.dense.blocks import DenseBlock
from loopline.dense.formats.batches import Columns, in_threads
from loopline_maps.encodings import ROW, pcd_header, ply_header
from loopline_maps.exports.formats import write_rows
from loopline_shared.arrays import Array
from loopline_shared.messages import Georeference


def _write(
    header: Callable[..., bytes],
    normal_names: tuple[str, str, str],
    path: Path,
    columns: Columns,
    batches: Iterable[DenseBlock],
    georeference: Georeference | None,
) -> int:
    normals = [(name, "<f4") for name in normal_names] if columns.normals else []
    row = np.dtype(ROW.descr + normals + ([("time", "<f8")] if columns.times else []))
    with path.open("wb") as file:
        rows = in_threads(partial(_to_rows, row), batches)
        return write_rows(file, rows, partial(header, row=row, remark=_origin_remark(georeference)))


def _to_rows(row: np.dtype, batch: DenseBlock) -> Array:
    values = [*batch.points.T, batch.intensity]
    values += [] if batch.normals is None else [*batch.normals.T]
    values += [] if batch.times is None else [batch.times]
    return np.rec.fromarrays(values, row)


def _origin_remark(origin: Georeference | None) -> str:
    """Says where the map frame is, since neither format has a field for a CRS."""
    if not origin:
        return ""
    altitude = f" altitude {origin.altitude:.3f}" if origin.has_altitude else ""
    return f"; east, north and up from WGS 84 latitude {origin.latitude:.9f} longitude {origin.longitude:.9f}{altitude}"


write_ply = partial(_write, ply_header, ("nx", "ny", "nz"))
write_pcd = partial(_write, pcd_header, ("normal_x", "normal_y", "normal_z"))

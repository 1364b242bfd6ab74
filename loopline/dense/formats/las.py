"""Writes a dense map as LAS or LAZ, and makes the point records that COPC shares with them."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path

import laspy
import numpy as np

from loopline.dense.blocks import DenseBlock
from loopline.dense.formats.batches import Columns, in_threads
from loopline_maps.exports.las import make_header, to_records, write_records
from loopline_maps.exports.projection import Projection
from loopline_shared.arrays import Array
from loopline_shared.messages import Georeference

GPS_EPOCH = 315_964_800 - 18  # the Unix seconds at which GPS time is 0, given the leap seconds in force since 2017
_ADJUSTMENT = 10**9  # s that LAS takes off GPS time
_NORMALS = ("NormalX", "NormalY", "NormalZ")  # extra bytes, under the names that PDAL has for them
_NORMAL_STEPS = 127  # in a unit, so that a component is one signed byte


class LasEncoder:
    """Holds a dense map's header, and turns batches into its point records. Several threads may use it at once."""

    def __init__(self, columns: Columns, georeference: Georeference | None) -> None:
        self._projection = Projection(georeference)
        self.header = make_header(self._projection)
        if columns.times:
            self.header.global_encoding.gps_time_type = laspy.header.GpsTimeType.STANDARD
        if columns.normals:
            scaling = {"scales": np.array([1 / _NORMAL_STEPS]), "offsets": np.zeros(1)}
            self.header.add_extra_dims([laspy.ExtraBytesParams(name, "i1", **scaling) for name in _NORMALS])
            for field in self.header.vlrs.get("ExtraBytesVlr")[0].extra_bytes_structs:
                # laspy would state each field's range, and takes that from too few of the points.
                field.options &= ~(field.MIN_BIT_MASK | field.MAX_BIT_MASK)

    def encode(self, batch: DenseBlock) -> Array:
        """Returns the batch's N point records."""
        records = to_records(self.header, self._projection.place(batch.points), batch.intensity)
        if batch.times is not None:
            records["gps_time"] = batch.times - (GPS_EPOCH + _ADJUSTMENT)
        if batch.normals is not None:
            normals = self._projection.rotate(batch.normals, batch.points[0])
            for name, component in zip(_NORMALS, np.rint(normals * _NORMAL_STEPS).T, strict=True):
                records[name] = component
        return records


def _write(
    path: Path, columns: Columns, batches: Iterable[DenseBlock], georeference: Georeference | None, *, compress: bool
) -> int:
    encoder = LasEncoder(columns, georeference)
    return write_records(path, encoder.header, in_threads(encoder.encode, batches), compress=compress)


write_las = partial(_write, compress=False)
write_laz = partial(_write, compress=True)

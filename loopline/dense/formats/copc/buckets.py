"""Keeps point records on disk, grouped by the cube that they lie in, until the map's extent is known."""

import os
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from loopline.dense.formats.copc.kernels.cells import morton_codes
from loopline.dense.formats.thresholds import WRITING
from loopline_shared.arrays import Array

# Consecutive records of one bucket in the scratch file. The corner is in steps of the LAS coordinates.
SPAN = np.dtype([("corner", np.int64, 3), ("first", np.int64), ("count", np.int64)])


class Grouped(NamedTuple):
    """Holds records in which those of each bucket are consecutive."""

    records: Array  # (N, record length) uint8
    spans: Array  # of SPAN, counting from the first of these records


def steps_of(records: Array) -> Array:
    """Returns the coordinates (N x 3, int32) of point records (N x record length, uint8)."""
    return records[:, :12].copy().view(np.int32)


def group(records: Array, bucket_bits: int) -> Grouped:
    """Groups point records (N x record length, uint8) by buckets whose sides are 2^`bucket_bits` steps."""
    steps = steps_of(records)
    # Codes wrap at 2^21 buckets, which is more than the coordinates or an overfull bucket span.
    codes = morton_codes(steps, np.zeros(3, np.int64), bucket_bits)
    order = np.argsort(codes)
    firsts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    spans = np.empty(len(firsts), SPAN)
    spans["corner"] = steps[order[firsts]] >> bucket_bits << bucket_bits
    spans["first"], spans["count"] = firsts, np.diff(firsts, append=len(records))
    return Grouped(records.take(order, axis=0), spans)


class Buckets:
    """Appends records to a scratch file, and reads them back. One thread may append while others read."""

    def __init__(self, scratch: BinaryIO, record_length: int) -> None:
        self._scratch, self._record_length = scratch, record_length
        self._count = 0

    def append(self, grouped: Grouped) -> Array:
        """Writes the records, and returns their spans in the file."""
        self._scratch.write(grouped.records.data)
        self._scratch.flush()
        spans = grouped.spans.copy()
        spans["first"] += self._count
        self._count += len(grouped.records)
        return spans

    def read(self, spans: Array) -> Array:
        """Returns the records (N x record length, uint8) of the spans."""
        records = np.empty((spans["count"].sum(), self._record_length), np.uint8)
        parts = np.split(records, np.cumsum(spans["count"])[:-1])
        for part, first in zip(parts, spans["first"].tolist(), strict=True):
            if os.preadv(self._scratch.fileno(), [part.data], first * self._record_length) != part.nbytes:
                raise OSError("its scratch file was cut short")
        return records

    def regroup(self, spans: Array, bucket_bits: int) -> Array:
        """Writes the records of the spans again in smaller buckets, and returns their new spans."""
        return np.concatenate([self.append(group(records, bucket_bits)) for records in self._batches(spans)])

    def _batches(self, spans: Array) -> Iterator[Array]:
        batch_numbers = np.cumsum(spans["count"]) // WRITING.batch_points
        return map(self.read, np.split(spans, np.flatnonzero(np.diff(batch_numbers)) + 1))

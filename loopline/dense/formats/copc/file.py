"""Lays out a COPC 1.0 file: the header, a LAZ chunk for each node, the chunk table and the hierarchy."""

import struct
import tempfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import BinaryIO

import laspy
import lazrs
import numpy as np
from laspy.vlrs.known import LasZipVlr
from laspy.vlrs.vlrlist import VLRList

from loopline.dense.blocks import DenseBlock
from loopline.dense.formats.batches import Columns, in_threads
from loopline.dense.formats.copc.buckets import Buckets, Grouped, group
from loopline.dense.formats.copc.octree import Cube, Node, build_octree
from loopline.dense.formats.las import LasEncoder
from loopline.dense.formats.thresholds import OCTREE
from loopline_maps.exports.las import open_for_lazrs
from loopline_shared.arrays import Array
from loopline_shared.messages import Georeference

_INFO = struct.Struct("<5d2Q2d88x")  # centre, half side, spacing; the hierarchy's offset and size; the times' range
_ENTRY = np.dtype([("key", "<i4", 4), ("offset", "<u8"), ("bytes", "<i4"), ("points", "<i4")])
_INFO_RECORD, _HIERARCHY_RECORD = 1, 1000
_EVLR_HEADER_BYTES = 60
_TABLE_POINTER_BYTES = 8  # before the first chunk
_RANGED = ("X", "Y", "Z", "gps_time")  # the fields whose least and greatest values the header states


def write_copc(path: Path, columns: Columns, batches: Iterable[DenseBlock], georeference: Georeference | None) -> int:
    """Writes the batches, and returns the number of points. These wait, uncompressed, in a nameless file nearby."""
    encoder = LasEncoder(columns, georeference)
    header = encoder.header
    with tempfile.TemporaryFile(dir=path.resolve().parent) as scratch, open_for_lazrs(path) as file:
        buckets = Buckets(scratch, header.point_format.size)
        span_lists, extremes = [], []
        for grouped, batch_extremes in in_threads(partial(_prepare, encoder), batches):
            span_lists.append(buckets.append(grouped))
            extremes += batch_extremes
        spans = np.concatenate(span_lists)
        root = Cube.around(spans)

        laz = lazrs.LazVlr.new_for_compression(header.point_format.id, header.point_format.num_extra_bytes, True)
        header.are_points_compressed = True
        header.vlrs.insert(0, laspy.VLR("copc", _INFO_RECORD, "COPC info", bytes(_INFO.size)))
        header.vlrs.append(LasZipVlr(laz.record_data()))
        header.write_to(file)
        entries = _write_chunks(file, laz, root, build_octree(buckets, spans, root))

        header.start_of_first_evlr, header.number_of_evlrs = file.seek(0, 2), 1
        hierarchy = laspy.VLR("copc", _HIERARCHY_RECORD, "EPT hierarchy", entries.tobytes())
        VLRList([hierarchy]).write_to(file, as_extended=True)
        _complete_header(header, root, entries, np.array(extremes))
        file.seek(0)
        header.write_to(file, ensure_same_size=True)
    return int(header.point_count)


def _prepare(encoder: LasEncoder, batch: DenseBlock) -> tuple[Grouped, list[list[float]]]:
    """Returns a batch's records by bucket, and the least and the greatest values of the fields in _RANGED."""
    records = encoder.encode(batch)
    extremes = [[extreme(records[name]) for name in _RANGED] for extreme in (np.min, np.max)]
    return group(records.view(np.uint8).reshape(len(records), -1), OCTREE.bucket_bits), extremes


def _write_chunks(file: BinaryIO, laz: lazrs.LazVlr, root: Cube, nodes: Iterable[Node]) -> Array:
    """Compresses the nodes on all cores, writes the chunk table, and returns the hierarchy's entries, root first."""
    start = file.tell()
    compressor = lazrs.ParLasZipCompressor(file, laz)
    compressor.reserve_offset_to_chunk_table()
    listed, chunks, waiting_points = [], [], 0
    for cube, records, _ in nodes:
        position = [(own - least) >> cube.bits for own, least in zip(cube.corner, root.corner, strict=True)]
        listed.append(((root.bits - cube.bits, *position), 0, 0, len(records)))
        if len(records):
            chunks.append(records.reshape(-1))
            waiting_points += len(records)
        if waiting_points >= OCTREE.compressed_at_once or cube == root:
            compressor.compress_chunks(chunks)
            chunks, waiting_points = [], 0
    compressor.done()

    file.seek(start)
    sizes = np.array([size for _, size in lazrs.read_chunk_table(file, laz)])
    entries = np.array(listed, _ENTRY)
    has_chunk = entries["points"] > 0
    entries["bytes"][has_chunk] = sizes
    entries["offset"][has_chunk] = start + _TABLE_POINTER_BYTES + np.cumsum(sizes) - sizes
    return entries[np.argsort(entries["key"][:, 0], kind="stable")]


def _complete_header(header: laspy.LasHeader, root: Cube, entries: Array, extremes: Array) -> None:
    """Fills in what is known only at the end. `extremes` is M x 4: values of the fields in _RANGED."""
    least, greatest = extremes.min(axis=0), extremes.max(axis=0)
    header.mins, header.maxs = (steps[:3] * header.scales + header.offsets for steps in (least, greatest))
    header.point_count = header.number_of_points_by_return[0] = int(entries["points"].sum(dtype=np.int64))
    side = (1 << root.bits) * header.scales[0]
    # The faces lie half a step off the points' lattice, so that no rounding puts a point outside its node.
    centre = (np.array(root.corner) - 0.5) * header.scales + header.offsets + side / 2
    page = (header.start_of_first_evlr + _EVLR_HEADER_BYTES, entries.nbytes)
    spacing = side / (1 << OCTREE.grid_bits)
    header.vlrs[0].record_data = _INFO.pack(*centre, side / 2, spacing, *page, least[3], greatest[3])

"""Checks a dense map's blocks, regroups them into batches of one size, and works on those in threads."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np

from loopline.dense.blocks import DenseBlock
from loopline.dense.formats.thresholds import WRITING
from loopline_shared.errors import InputError

T = TypeVar("T")
R = TypeVar("R")


class Columns(NamedTuple):
    """Says which of the optional columns a map has."""

    normals: bool
    times: bool

    @classmethod
    def of(cls, block: DenseBlock) -> "Columns":
        return cls(block.normals is not None, block.times is not None)


def to_batches(blocks: Iterable[DenseBlock]) -> Iterator[DenseBlock]:
    """Yields the same points in the same order, in copies of `batch_points` each. The last may have fewer."""
    columns: Columns | None = None
    pieces: list[DenseBlock] = []
    room = WRITING.batch_points
    for block in blocks:
        if not len(block.points):
            continue
        columns = columns or Columns.of(block)
        _check(block, columns)
        start = 0
        while start < len(block.points):
            piece = DenseBlock._make(None if column is None else column[start : start + room] for column in block)
            pieces.append(piece)
            start, room = start + len(piece.points), room - len(piece.points)
            if not room:
                yield _joined(pieces)
                pieces, room = [], WRITING.batch_points
        if pieces:
            pieces[-1] = _joined(pieces[-1:])  # a view would keep the whole block in memory
    if pieces:
        yield _joined(pieces)


def in_threads(work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Yields `work` of each item, in order. The caller's thread reads `items`, one ahead for each thread."""
    threads = min(os.cpu_count() or 1, WRITING.most_threads)
    begun: deque[Future[R]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            begun.append(pool.submit(work, item))
            if len(begun) > threads:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()


def _check(block: DenseBlock, columns: Columns) -> None:
    if Columns.of(block) != columns:
        raise InputError("either every block of a dense map has normals, or none has; the same holds for times")
    count = len(block.points)
    for name, column, shape in zip(block._fields, block, [(count, 3), (count,)] * 2, strict=True):
        if column is not None and column.shape != shape:
            raise InputError(f"a block of the dense map has {name} of shape {column.shape}, and not {shape}")
        if column is not None and not np.isfinite(column).all():
            raise InputError(f"a block of the dense map has NaN or infinity in its {name}")


def _joined(pieces: list[DenseBlock]) -> DenseBlock:
    columns = zip(*pieces, strict=True)
    return DenseBlock._make(None if parts[0] is None else np.concatenate(parts) for parts in columns)

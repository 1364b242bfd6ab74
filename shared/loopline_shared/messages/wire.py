"""Encodes messages as ZeroMQ parts: a msgpack header, and then one raw buffer for each array."""

import math
import zlib
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, ClassVar, TypeVar

import msgpack
import numpy as np
from pydantic import BaseModel, ConfigDict

from loopline_shared import limits
from loopline_shared.errors import LooplineError

FORMAT_VERSION = 1  # of frames and records; the layout of the store has a version of its own
_ARRAY_EXTENSION = 1
_REMEMBERED_REFERENCES = 256  # to arrays: most have the same place and shape in every message of a kind
_DTYPES = frozenset({"<f4", "<f8", "<i8", "|u1"})


class WireError(LooplineError):
    """Reports a frame or a record that cannot be decoded."""


class Message(BaseModel):
    """Is the base of every message. A subclass's name is its kind on the wire.

    Unknown fields are ignored, so that fields can be added.
    """

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)
    kinds: ClassVar[dict[str, type["Message"]]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        Message.kinds[cls.__name__] = cls


M = TypeVar("M", bound=Message)


def encode(message: Message) -> list[Any]:
    """Returns the parts of a message's frame. Contiguous arrays are not copied."""
    buffers: list[memoryview] = []

    def pack(value: Any) -> Any:
        if isinstance(value, Message):
            return value.__dict__
        if not isinstance(value, np.ndarray):
            raise TypeError(f"cannot send a {type(value).__name__}")
        buffers.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        return _array_reference(len(buffers), value.dtype, value.shape)

    header = {"version": FORMAT_VERSION, "kind": type(message).__name__, "fields": message}
    return [msgpack.packb(header, default=pack), *buffers]


@lru_cache(_REMEMBERED_REFERENCES)
def _array_reference(part: int, dtype: np.dtype, shape: tuple[int, ...]) -> msgpack.ExtType:
    return msgpack.ExtType(_ARRAY_EXTENSION, msgpack.packb([part, dtype.str, shape]))


def decode(parts: Sequence[Any]) -> Message:
    """Validates a frame's parts and returns its message, or raises WireError."""

    def unpack_array(code: int, data: bytes) -> Any:
        part, dtype, shape = msgpack.unpackb(data)
        if code != _ARRAY_EXTENSION or dtype not in _DTYPES or not 0 < part < len(parts):
            raise ValueError("bad array reference")
        array = np.frombuffer(parts[part], dtype)
        if not all(isinstance(length, int) for length in shape) or array.size != math.prod(shape):
            raise ValueError(f"{array.size} values do not fill shape {shape}")
        return array.reshape(shape)

    try:
        if len(parts) > limits.PARTS:
            raise ValueError(f"more than {limits.PARTS} parts")
        header = msgpack.unpackb(parts[0], ext_hook=unpack_array)
        _check_nesting([header], limits.NESTING)
        if header["version"] != FORMAT_VERSION:
            raise WireError(f"format version {header['version']!r} is not {FORMAT_VERSION}: upgrade Loopline")
        return Message.kinds[header["kind"]].model_validate(header["fields"])
    except (ValueError, TypeError, LookupError, msgpack.UnpackException) as error:
        raise WireError(f"malformed frame: {error!r}") from None


def _check_nesting(values: list[Any], levels: int) -> None:
    while nested := [value for value in values if type(value) in (list, dict)]:
        levels -= 1
        if levels < 0:
            raise ValueError(f"nested more than {limits.NESTING} deep")
        values = [item for value in nested for item in (value.values() if type(value) is dict else value)]


def to_record(message: Message) -> bytes:
    """Packs a message's parts into one value, for Redis."""
    return msgpack.packb(encode(message))


def from_record(record: bytes, kind: type[M]) -> M:
    """Returns the message in a record, or raises WireError if it is damaged or of another kind."""
    try:
        message = decode(msgpack.unpackb(record))
    except (ValueError, msgpack.UnpackException) as error:
        raise WireError(f"malformed record: {error!r}") from None
    if not isinstance(message, kind):
        raise WireError(f"expected a {kind.__name__} record, got a {type(message).__name__}")
    return message


def to_checked_record(message: Message) -> bytes:
    """Puts a little-endian CRC-32 before a message's record, for a file of its own."""
    record = to_record(message)
    return zlib.crc32(record).to_bytes(4, "little") + record


def from_checked_record(content: bytes, kind: type[M]) -> M:
    """Returns the message in such a file's content, or raises WireError."""
    if len(content) <= 4 or zlib.crc32(content[4:]) != int.from_bytes(content[:4], "little"):
        raise WireError("its checksum is wrong")
    return from_record(content[4:], kind)

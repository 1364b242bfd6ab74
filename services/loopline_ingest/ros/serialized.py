"""Reads the fields of a serialised ROS message one after the other."""

import struct
from typing import Any

from loopline_ingest.ros.containers.storage import Buffer

_CDR_PREFIX = 4  # bytes that name the byte order; alignment counts from their end


class Fields:
    """Walks through one message, in ROS 1's form or in CDR. Reading past its end raises ValueError."""

    def __init__(self, data: Buffer, kind: str, ros1: bool) -> None:
        self._data, self._kind, self._ros1 = memoryview(data), kind, ros1
        self._at = 0
        self._order = "<"
        if not ros1:
            prefix = bytes(self._take(_CDR_PREFIX)[:2])
            if prefix not in (b"\0\0", b"\0\1"):
                raise self._invalid("it is not plain CDR")
            self._order = "<" if prefix[1] else ">"

    def numbers(self, code: str, count: int = 1) -> tuple[Any, ...]:
        """Returns `count` numbers of the type that has this code in the struct module."""
        size = struct.calcsize(self._order + code)
        if not self._ros1:
            self._at += -(self._at - _CDR_PREFIX) % size
        return struct.unpack(f"{self._order}{count}{code}", self._take(count * size))

    def length(self) -> int:
        """Returns the next uint32, which is also what a sequence begins with."""
        return self.numbers("I")[0]

    def byte_array(self) -> memoryview:
        return self._take(self.length())

    def string(self) -> str:
        return str(self.byte_array(), "utf-8").removesuffix("\0")

    def header(self) -> tuple[int, int, str]:
        """Returns a std_msgs/Header's seconds, nanoseconds and frame."""
        if self._ros1:
            self.length()  # its sequence number
        return self.numbers("I" if self._ros1 else "i")[0], self.length(), self.string()

    def finish(self) -> None:
        if (left := len(self._data) - self._at) > (0 if self._ros1 else 3):  # CDR may pad to four bytes
            raise self._invalid(f"{left} bytes are left over")

    def _take(self, size: int) -> memoryview:
        start, self._at = self._at, self._at + size
        if self._at > len(self._data):
            raise self._invalid("it is cut short")
        return self._data[start : self._at]

    def _invalid(self, cause: str) -> ValueError:
        return ValueError(f"not a valid {self._kind} ({cause})")

"""Reads the UDP datagrams in a pcap or pcapng file."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from loopline_ingest.packets.datagrams import open_datagrams
from loopline_ingest.packets.kinds import Datagram
from loopline_ingest.packets.network.ip import Reassembler
from loopline_ingest.packets.ouster.metadata import find_metadata
from loopline_ingest.packets.thresholds import UDP
from loopline_ingest.recording import Feed, Notes
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError

_MAGICS = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\x0a\x0d\x0d\x0a")
# By link type: the bytes before the IP header, and where among them the EtherType stands, if there is one.
_LINKS = {1: (14, 12), 113: (16, 14), 276: (20, 0), 0: (4, None), 108: (4, None)}
_LINKS |= dict.fromkeys((12, 101, 228, 229), (0, None))
_IP_TYPES, _VLAN_TYPES = (b"\x08\x00", b"\x86\xdd"), (b"\x81\x00", b"\x88\xa8")
_VLAN_TAG_BYTES = 4


def is_capture(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) in _MAGICS


def open_capture(path: Path, settings: InputSettings, notes: Notes) -> Feed:
    return open_datagrams(read_datagrams(path, notes), lambda _, own: find_metadata(path, own), settings, notes)


def read_datagrams(path: Path, notes: Notes) -> Iterator[Datagram]:
    import dpkt

    reassembler = Reassembler(notes)
    with path.open("rb") as file:
        try:
            reader = dpkt.pcap.UniversalReader(_Bounded(file))
            if reader.datalink() not in _LINKS:
                raise InputError(f"{path} was captured on link type {reader.datalink()}, which is not Ethernet or IP")
            for time, frame in reader:
                packet = _ip_packet(frame, reader.datalink(), notes)
                if packet is not None and (datagram := reassembler.add(int(time * 10**6) * 1000, packet)):
                    yield datagram
        except InputError:
            raise
        except (dpkt.Error, ValueError, struct.error, ArithmeticError, StopIteration):
            notes.warn(f"{path.name} is damaged or cut short; using the packets before that")
    reassembler.finish()


def _ip_packet(frame: bytes, link_type: int, notes: Notes) -> bytes | None:
    """Returns what follows the link's header and any VLAN tags, or None if that is not IP."""
    start, type_at = _LINKS[link_type]
    if type_at is None:
        return frame[start:]
    while (ether_type := frame[type_at : type_at + 2]) in _VLAN_TYPES:
        start, type_at = start + _VLAN_TAG_BYTES, start + 2
    if ether_type in _IP_TYPES:
        return frame[start:]
    notes.skip_packets("unknown", "packets that are not IP", f"EtherType 0x{ether_type.hex()}")
    return None


class _Bounded:
    """Wraps a file, and refuses a read that is cut short or as long as only a damaged header would claim."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.name = file.name
        self.seek = file.seek
        self.tell = file.tell

    def read(self, count: int) -> bytes:
        if not 0 <= count <= UDP.max_record_bytes:
            raise ValueError("a record is too long")
        data = self._file.read(count)
        if 0 < len(data) < count:
            raise ValueError("a record is cut short")
        return data

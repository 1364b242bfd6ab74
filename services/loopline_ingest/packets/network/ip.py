"""Takes UDP datagrams out of captured IPv4 and IPv6 packets, and joins their fragments."""

import socket
import struct
from dataclasses import dataclass, field

from loopline_ingest.packets.kinds import Datagram
from loopline_ingest.packets.thresholds import UDP
from loopline_ingest.recording import Notes

_IPV4 = struct.Struct(">BxHHHxB2x4s4s")  # version and header length, length, id, fragment, protocol, addresses
_IPV6 = struct.Struct(">4xHBx16s16s")  # payload length, next header, addresses
_IPV6_FRAGMENT = struct.Struct(">BxHI")  # next header, offset and flag, id
_IPV6_OPTIONS = (socket.IPPROTO_HOPOPTS, socket.IPPROTO_ROUTING, socket.IPPROTO_DSTOPTS)
_UDP = struct.Struct(">2xHH2x")  # destination port, length


@dataclass
class _Packet:
    """What IPv4 and IPv6 packets have in common."""

    sender: str
    receiver: bytes
    protocol: int
    body: bytes
    number: int = 0  # shared by a datagram's fragments
    offset: int = 0  # bytes
    has_more: bool = False


@dataclass
class _Fragments:
    """The pieces of one datagram so far."""

    time: int  # ns, when the first came
    pieces: dict[int, bytes] = field(default_factory=dict)  # by offset


class Reassembler:
    """Converts IP packets to datagrams, and counts those that give none. An Ouster's datagrams come in fragments."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._unfinished: dict[tuple[str, bytes, int], _Fragments] = {}

    def add(self, time: int, data: bytes) -> Datagram | None:
        """Returns the datagram that this IP packet completes. `time` is in ns."""
        try:
            packet = _ipv6(data) if data[0] >> 4 == 6 else _ipv4(data)
            if packet.protocol != socket.IPPROTO_UDP:
                cause = f"IP protocol {packet.protocol} from {packet.sender}"
                self._notes.skip_packets("unknown", "packets that are not UDP", cause)
                return None
            body = self._joined(time, packet) if packet.offset or packet.has_more else packet.body
            return None if body is None else Datagram(time, packet.sender, _UDP.unpack_from(body)[0], body[_UDP.size :])
        except (ValueError, IndexError, struct.error) as error:
            cause = str(error) if isinstance(error, ValueError) else "it ends within a header"
            self._notes.skip_packets("unreadable", "IP packets that are damaged or cut short", cause)
            return None

    def finish(self) -> None:
        while self._unfinished:
            self._give_up_oldest()

    def _joined(self, time: int, packet: _Packet) -> bytes | None:
        # IPv4's ids come round within minutes, and an old fragment must not fill a new datagram.
        while self._unfinished and (
            len(self._unfinished) > UDP.max_fragmented
            or abs(time - next(iter(self._unfinished.values())).time) > UDP.max_fragment_age
        ):
            self._give_up_oldest()
        key = packet.sender, packet.receiver, packet.number
        pieces = self._unfinished.setdefault(key, _Fragments(time)).pieces
        pieces[packet.offset] = packet.body
        if 0 not in pieces or sum(map(len, pieces.values())) != _UDP.unpack_from(pieces[0])[1]:
            return None
        del self._unfinished[key]
        return b"".join(pieces[offset] for offset in sorted(pieces))

    def _give_up_oldest(self) -> None:
        key = next(iter(self._unfinished))
        del self._unfinished[key]
        cause = f"from {key[0]}, and a capture's filter by port lets only first fragments through"
        self._notes.skip_packets("lost", "datagrams with fragments missing", cause)


def _ipv4(data: bytes) -> _Packet:
    version, length, number, fragment, protocol, sender, receiver = _IPV4.unpack_from(data)
    if version >> 4 != 4:
        raise ValueError(f"its IP version is {version >> 4}")
    body = _cut(data, length, protocol)[(version & 15) * 4 :]
    offset, has_more = (fragment & 0x1FFF) * 8, bool(fragment & 0x2000)
    return _Packet(socket.inet_ntoa(sender), receiver, protocol, body, number, offset, has_more)


def _ipv6(data: bytes) -> _Packet:
    length, protocol, sender, receiver = _IPV6.unpack_from(data)
    body = _cut(data, _IPV6.size + length, protocol)[_IPV6.size :]
    while protocol in _IPV6_OPTIONS:
        protocol, body = body[0], body[8 * (body[1] + 1) :]
    address = socket.inet_ntop(socket.AF_INET6, sender)
    if protocol != socket.IPPROTO_FRAGMENT:
        return _Packet(address, receiver, protocol, body)
    protocol, fragment, number = _IPV6_FRAGMENT.unpack_from(body)
    return _Packet(address, receiver, protocol, body[_IPV6_FRAGMENT.size :], number, fragment & ~7, bool(fragment & 1))


def _cut(data: bytes, length: int, protocol: int) -> bytes:
    """Removes the link's padding. It does not matter if TCP was cut short."""
    if len(data) < length and protocol != socket.IPPROTO_TCP:
        raise ValueError(f"{len(data)} of its {length} bytes were kept, so capture with tcpdump -s 0")
    return data[:length]

"""Starts a Mid-360 as Livox's driver does, by the control protocol of Livox-SDK2.

It speaks only to the addresses in input.start_livox. It never searches, and its socket is not allowed to broadcast.
"""

import binascii
import socket
import struct
import threading
import time
import zlib
from collections.abc import Mapping
from ipaddress import IPv4Address, ip_address

from loopline_ingest.packets.livox import CONTROL_START
from loopline_ingest.packets.thresholds import LIVOX_START
from loopline_ingest.recording import Notes
from loopline_shared.errors import InputError

_HEADER = struct.Struct("<2sHIHBB6x")  # start, length, sequence number, command, is an answer, is from the LiDAR
_CHECKSUMS = struct.Struct("<HI")  # of the header, of the body
_SET_PARAMETERS = 0x0100
_CONTROL_PORT, _POINT_PORT, _IMU_PORT = 56100, 56300, 56400  # on the sensor
_DATA_TYPE, _POINT_TARGET, _IMU_TARGET, _WORK_MODE, _IMU_ON = 0x00, 0x06, 0x07, 0x1A, 0x1C  # the parameters' keys
_CARTESIAN_MILLIMETRES = _SAMPLING = _ON = b"\1"
_REFUSALS = {
    0x01: "it failed",
    0x02: "its present state does not allow it",
    0x03: "a value is out of range",
    0x20: "it has no such parameter",
    0x21: "it must be restarted first",
}


class LivoxStarter:
    """Tells one Mid-360 where to send, and turns on its IMU and its motor; again if it falls silent."""

    def __init__(self, address: str, host: str, ports: list[int], notes: Notes) -> None:
        """`host` is the address or the group that Loopline listens on, at the `ports` for points and for the IMU."""
        self.address = _checked(address)
        if len(ports) < 2 or ":" in host:
            raise InputError("input.start_livox needs livox:// with an IPv4 address, and both ports or none")
        self._host = IPv4Address(host)
        self._ports = ports
        self._notes = notes
        self._sequence = 0
        try:
            self._connect().close()
        except PermissionError:
            raise InputError(f"input.start_livox is {address}, a broadcast address; give the sensor's own") from None
        except OSError:  # the link may come up later
            pass

    def run(self, stopping: threading.Event, last_heard: Mapping[str, float]) -> None:
        """Keeps the sensor sending until `stopping`. `last_heard` has each address's monotonic time."""
        while self._start(stopping):
            self._notes.chose(
                f"start of {self.address}", "it took the settings, and was told to scan", "input.start_livox"
            )
            stopping.wait(LIVOX_START.spin_up)
            while not stopping.is_set() and time.monotonic() - last_heard[self.address] < LIVOX_START.silence:
                stopping.wait(LIVOX_START.retry)

    def _start(self, stopping: threading.Event) -> bool:
        """Tries until the sensor has taken every request. Returns False if it is stopped first."""
        done = 0
        while not stopping.is_set():
            try:
                with self._connect() as link:
                    for what, parameters in list(self._requests(link).items())[done:]:
                        self._ask(link, what, parameters)
                        done += 1
                return True
            except ValueError as refusal:
                self._notes.warn(f"the Livox at {self.address} {refusal}; trying again")
            except OSError:
                done = 0  # it may be restarting, and then forgets what it took
                self._notes.warn(
                    f"the Livox at {self.address} does not answer; trying again, but check its power, its address, "
                    "and that this computer is on its subnet"
                )
            stopping.wait(LIVOX_START.retry)
        return False

    def _connect(self) -> socket.socket:
        link = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            if not self._host.is_multicast:
                link.bind((str(self._host), 0))
            link.connect((self.address, _CONTROL_PORT))
        except OSError:
            link.close()
            raise
        return link

    def _requests(self, link: socket.socket) -> dict[str, dict[int, bytes]]:
        target = self._host if self._host.is_multicast else IPv4Address(link.getsockname()[0])
        return {
            f"send to {target}": {
                _POINT_TARGET: target.packed + struct.pack("<HH", self._ports[0], _POINT_PORT),
                _IMU_TARGET: target.packed + struct.pack("<HH", self._ports[1], _IMU_PORT),
            },
            "send Cartesian points": {_DATA_TYPE: _CARTESIAN_MILLIMETRES},
            "turn on its IMU": {_IMU_ON: _ON},
            "start scanning": {_WORK_MODE: _SAMPLING},
        }

    def _ask(self, link: socket.socket, what: str, parameters: dict[int, bytes]) -> None:
        """Raises ValueError if the sensor refuses, and OSError if it does not answer."""
        self._sequence = (self._sequence + 1) % 2**16
        pairs = (struct.pack("<HH", key, len(value)) + value for key, value in parameters.items())
        link.send(_frame(self._sequence, struct.pack("<H2x", len(parameters)) + b"".join(pairs)))
        deadline = time.monotonic() + LIVOX_START.answer_timeout
        while (left := deadline - time.monotonic()) > 0:
            link.settimeout(left)
            code = return_code(link.recv(2048), self._sequence)
            if code == 0:
                return
            if code is not None:
                raise ValueError(f"refused to {what}: {_REFUSALS.get(code, f'code {code:#04x}')}")
        raise TimeoutError


def return_code(answer: bytes, sequence: int) -> int | None:
    """Returns the sensor's code, 0 for success, or None if this is not an intact answer to that request."""
    header, body = answer[: _HEADER.size], answer[_HEADER.size + _CHECKSUMS.size :]
    if not body or answer != header + _checksums(header, body) + body:
        return None
    is_ours = _HEADER.unpack(header)[:5] == (CONTROL_START, len(answer), sequence, _SET_PARAMETERS, True)
    return body[0] if is_ours else None


def _frame(sequence: int, body: bytes) -> bytes:
    length = _HEADER.size + _CHECKSUMS.size + len(body)
    header = _HEADER.pack(CONTROL_START, length, sequence, _SET_PARAMETERS, False, False)
    return header + _checksums(header, body) + body


def _checksums(header: bytes, body: bytes) -> bytes:
    return _CHECKSUMS.pack(binascii.crc_hqx(header, 0xFFFF), zlib.crc32(body))  # the first is CRC-16/CCITT-FALSE


def _checked(text: str) -> str:
    try:
        address = ip_address(text.strip())
    except ValueError:
        address = None
    if not isinstance(address, IPv4Address) or address.is_multicast or address.is_unspecified or address.is_reserved:
        raise InputError(f"input.start_livox has {text!r}; give one sensor's own IPv4 address, or several with commas")
    return str(address)

"""A mock of a Mid-360's control port, written from Livox-SDK2's headers."""

import socket
import struct
import threading
import zlib


def crc16(data):
    """CRC-16/CCITT-FALSE, bit by bit."""
    crc = 0xFFFF
    for byte in data:
        crc ^= byte << 8
        for _ in range(8):
            crc = (crc << 1 ^ 0x1021 * (crc >> 15)) & 0xFFFF
    return crc


def answer(sequence, code, key=0):
    body = struct.pack("<BH", code, key)
    header = struct.pack("<BBHIHBB6x", 0xAA, 0, 24 + len(body), sequence, 0x0100, 1, 1)
    return header + struct.pack("<HI", crc16(header), zlib.crc32(body)) + body


class MockLivox:
    """Takes parameters, and sends `packets` (stamp, 0 or 1 for the IMU's, payload) once it is told to scan.

    Make it on its test host. `codes` are its first answers, of which None is silence.
    """

    def __init__(self, address, packets=(), codes=()):
        self.parameters, self.requests = {}, 0
        self._packets, self._codes = packets, list(codes)
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(address))
        self._socket.bind(("0.0.0.0", 56100))  # so that it would hear a broadcast
        self._socket.settimeout(0.05)
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._serve)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._stop.set()
        self._thread.join()
        self._socket.close()

    def send(self, point_target, imu_target):
        for _, is_imu, payload in self._packets:
            self._socket.sendto(payload, imu_target if is_imu else point_target)

    def _serve(self):
        while not self._stop.is_set():
            try:
                self._take(*self._socket.recvfrom(1400))
            except TimeoutError:
                continue

    def _take(self, frame, host):
        self.requests += 1
        start, version, length, sequence, *kind, header_crc, body_crc = struct.unpack_from("<BBHIHBB6xHI", frame)
        assert (start, version, length, kind) == (0xAA, 0, len(frame), [0x0100, 0, 0])
        assert (header_crc, body_crc) == (crc16(frame[:18]), zlib.crc32(frame[24:]))
        given, at = {}, 28
        for _ in range(int.from_bytes(frame[24:26], "little")):
            key, size = struct.unpack_from("<HH", frame, at)
            given[key], at = frame[at + 4 : at + 4 + size], at + 4 + size
        assert at == len(frame)
        code = self._codes.pop(0) if self._codes else 0
        if code == 0:
            self.parameters |= given
        if code is not None:
            self._socket.sendto(answer(sequence, code), host)
        if code == 0 and given.get(0x1A) == self.parameters.get(0x1C) == b"\1" and 6 in self.parameters:
            targets = (struct.unpack("<4sH2x", self.parameters[key]) for key in (6, 7))
            self.send(*((socket.inet_ntoa(address), port) for address, port in targets))

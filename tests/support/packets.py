"""UDP packets as sensors send them, and captures."""

import socket
import struct
from ipaddress import ip_address

import dpkt
import numpy as np

from loopline_ingest.packets.livox import HEADER
from loopline_shared.messages import Imu


def captured(path):
    """The seconds, port and payload of each datagram that is not in fragments."""
    with path.open("rb") as file:
        frames = [(float(time), dpkt.ethernet.Ethernet(frame).data) for time, frame in dpkt.pcap.Reader(file)]
    datagrams = [(time, ip.data) for time, ip in frames if isinstance(getattr(ip, "data", None), dpkt.udp.UDP)]
    return [(time, udp.dport, bytes(udp.data)) for time, udp in datagrams]


def ip_packets(datagram, number=0, mtu=1500):
    """The datagram's fragments, in IPv4 or IPv6 as its sender's address has it."""
    sender = ip_address(datagram.sender)
    body = bytes(dpkt.udp.UDP(sport=9, dport=datagram.port, ulen=8 + len(datagram.payload), data=datagram.payload))
    step = (mtu - 60) // 8 * 8
    for offset in range(0, len(body), step):
        piece, has_more = body[offset : offset + step], offset + step < len(body)
        if sender.version == 4:
            fields = 0x45, 20 + len(piece), number, has_more << 13 | offset // 8, 64, 17
            yield struct.pack(">BxHHHBB2x", *fields) + sender.packed + bytes(4) + piece
            continue
        if len(body) > step:  # a fragment header, behind hop-by-hop options that hold only padding
            piece = struct.pack(">BxBB4xBxHI", 44, 1, 4, 17, offset | has_more, number) + piece
        yield (
            struct.pack(">IHBB", 6 << 28, len(piece), 0 if len(body) > step else 17, 64)
            + sender.packed
            + bytes(16)
            + piece
        )


def ethernet_frames(datagrams, tags=b""):
    """The ns and the bytes of each frame."""
    return [
        (datagram.time, bytes(12) + tags + (b"\x86\xdd" if ":" in datagram.sender else b"\x08\0") + packet)
        for number, datagram in enumerate(datagrams)
        for packet in ip_packets(datagram, number)
    ]


def write_capture(path, frames, link_type=1):
    with path.open("wb") as file:
        writer = dpkt.pcap.Writer(file, snaplen=65535, linktype=link_type)
        for time, frame in frames:
            writer.writepkt(frame, time / 1e9)
    return path


def livox_packets(message):
    """The stamp, 0 for the LiDAR's port or 1 for the IMU's, and the payload."""

    def packet(stamp, span, count, kind, body):
        return stamp, 1 - kind, HEADER.pack(0, HEADER.size + len(body), span // 100, count, kind, stamp) + body

    if isinstance(message, Imu):
        rows = np.hstack([message.angular_velocity, message.acceleration / 9.80665]).astype("<f4")
        return [packet(stamp, 0, 1, 0, row.tobytes()) for stamp, row in zip(message.stamps.tolist(), rows, strict=True)]
    points = np.zeros(len(message.points), [("xyz", "<i4", 3), ("reflectivity", "u1"), ("tag", "u1")])
    points["xyz"], points["reflectivity"] = np.rint(message.points * 1000), message.intensity * 255
    stamps = message.stamp + (message.offsets.astype(float) * 1e9).astype(np.int64)
    pieces = [slice(start, start + 96) for start in range(0, len(points), 96)]
    return [
        packet(int(stamps[some][0]), int(np.ptp(stamps[some])), len(points[some]), 1, points[some].tobytes())
        for some in pieces
    ]


def free_udp_ports():
    probes = [socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(2)]
    ports = [probe.bind(("127.0.0.1", 0)) or probe.getsockname()[1] for probe in probes]
    for probe in probes:
        probe.close()
    return ports

"""UDP packets as sensors send them, and captures."""

import socket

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

"""Tells from a datagram alone whose packet it is, and counts by name those that are not used."""

from enum import Enum
from typing import NamedTuple

from loopline_ingest.packets import livox, velodyne
from loopline_ingest.packets.ouster.imu import is_imu_packet
from loopline_ingest.packets.ouster.layout import is_lidar_packet, is_zone_packet
from loopline_ingest.recording import Notes


class Datagram(NamedTuple):
    """One received UDP datagram."""

    time: int  # ns, when it was received
    sender: str  # IP address
    port: int  # destination port
    payload: bytes


class Kind(Enum):
    """What a packet holds. The values name them in warnings."""

    VELODYNE = "Velodyne LiDAR packets"
    VELODYNE_POSITION = "Velodyne position packets"
    OUSTER = "Ouster LiDAR packets"
    OUSTER_IMU = "Ouster IMU packets"
    OUSTER_ZONE = "Ouster zone packets"
    LIVOX = "Livox LiDAR packets"
    LIVOX_IMU = "Livox IMU packets"
    LIVOX_CONTROL = "Livox control and status packets"
    UNKNOWN = "unknown packets"


class Companion(NamedTuple):
    """The packets that a LiDAR sends beside its points."""

    kind: Kind
    port_step: int  # from the LiDAR's port to theirs, as the sensor leaves the factory


COMPANIONS = {  # by the kind of LiDAR
    Kind.VELODYNE: Companion(Kind.VELODYNE_POSITION, 8308 - 2368),
    Kind.OUSTER: Companion(Kind.OUSTER_IMU, 1),
    Kind.LIVOX: Companion(Kind.LIVOX_IMU, 100),
}


def kind_of(payload: bytes) -> Kind:
    if len(payload) == velodyne.DATA_BYTES and payload[0] == 0xFF:
        return Kind.VELODYNE
    if livox.is_livox(payload):
        return Kind.LIVOX_IMU if livox.is_imu(payload) else Kind.LIVOX
    if is_lidar_packet(payload):
        return Kind.OUSTER
    if is_imu_packet(payload):
        return Kind.OUSTER_IMU
    if is_zone_packet(payload):
        return Kind.OUSTER_ZONE
    if livox.is_control(payload):
        return Kind.LIVOX_CONTROL
    return Kind.VELODYNE_POSITION if len(payload) == velodyne.POSITION_BYTES else Kind.UNKNOWN


def skip(datagram: Datagram, notes: Notes, cause: str = "") -> None:
    """Counts a datagram that no decoder takes, under its kind, its sender and its port."""
    kind, payload = kind_of(datagram.payload), datagram.payload
    what = f"{kind.value} from {datagram.sender} to port {datagram.port}"
    if kind is Kind.UNKNOWN:
        notes.skip_packets("unknown", what, f"{len(payload)} bytes [{payload[:8].hex(' ')} ...]")
    else:
        notes.skip_packets("unused", what, cause or "Loopline has no use for them")

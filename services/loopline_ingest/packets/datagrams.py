"""Makes a feed from UDP datagrams. It recognises the sensor by its packets, and uses only the first LiDAR."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import NamedTuple, Protocol

from loopline_ingest.packets.livox import Livox, is_livox
from loopline_ingest.packets.ouster import Ouster
from loopline_ingest.packets.ouster_imu import is_imu_packet
from loopline_ingest.packets.thresholds import UDP
from loopline_ingest.packets.velodyne import DATA_BYTES, POSITION_BYTES, Velodyne
from loopline_ingest.recording import GNSS, IMU, LIDAR, Arrival, Feed, ImuSample, Notes, Raw, RawCloud
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.messages import Rig

_SMALLEST_OUSTER = 1280  # 16 beams in its leanest profile


class Datagram(NamedTuple):
    """One received UDP datagram."""

    time: int  # ns, when it was received
    sender: str  # IP address
    port: int  # destination port
    payload: bytes


class Sensor(Protocol):
    """Decodes one sensor's packets, and assembles its sweeps."""

    @property
    def name(self) -> str: ...

    @property
    def imu_from_lidar(self) -> Array | None:
        """Gives the (4, 4) extrinsics of the built-in IMU in metres, or None if there is no IMU."""

    def feed(self, packet: bytes) -> list[Raw]:
        """Returns the readings that this packet completes. Raises ValueError if it is unreadable."""

    def finish(self) -> list[Raw]:
        """Returns the sweep in progress, if at least half of it is there."""


def open_datagrams(
    source: Iterable[Datagram],
    rest: Iterable[Datagram | None],
    ouster: Callable[[str], Ouster],
    settings: InputSettings,
    notes: Notes,
) -> Feed:
    """Reads `source` until a LiDAR is recognised, then continues with `rest`.

    `ouster` makes the decoder for an Ouster, given its IP address.
    """
    early: list[Datagram] = []
    for first in source:
        early = [*early[-UDP.kept_before_lidar :], first]
        if sensor := _recognise(first, ouster, settings):
            break
    else:
        if early and 2 * sum(is_imu_packet(datagram.payload) for datagram in early) > len(early):
            raise InputError(
                f"{settings.path} has no LiDAR: it holds an Ouster's IMU packets, but none of its LiDAR packets; "
                "record again with udp_port_lidar set, and with that port in the capture's filter"
            )
        raise InputError(
            f"{settings.path} has no LiDAR: none of its UDP packets is a Velodyne's, an Ouster's or a Livox's"
        )
    notes.chose(LIDAR, f"{sensor.name} at {first.sender}, to port {first.port}")
    rig = Rig(imu_from_lidar=sensor.imu_from_lidar)
    arrivals = _arrivals(chain(early, rest), sensor, first, notes)
    return Feed(arrivals, 0, sensor.imu_from_lidar is not None, rig=rig, extrinsics_source="the sensor's design")


def _recognise(datagram: Datagram, ouster: Callable[[str], Ouster], settings: InputSettings) -> Sensor | None:
    payload = datagram.payload
    if len(payload) == DATA_BYTES and payload[0] == 0xFF:
        return Velodyne(settings)
    if is_livox(payload):
        return Livox()
    # Its header says "LiDAR data", or it has the legacy profile's 16 columns of whole beams.
    is_ouster = payload[:2] == b"\1\0" or payload[:1] == b"\1" or (len(payload) - 320) % (16 * 16 * 12) == 0
    if is_ouster and len(payload) >= _SMALLEST_OUSTER and len(payload) % 64 == 0:
        return ouster(datagram.sender)
    return None


def _arrivals(
    datagrams: Iterable[Datagram | None], sensor: Sensor, first: Datagram, notes: Notes
) -> Iterator[Arrival | None]:
    time = first.time
    for datagram in datagrams:
        try:
            if datagram is None:
                yield from _labelled(time, sensor.finish())
                yield None
            elif datagram.sender != first.sender:
                if len(datagram.payload) == len(first.payload):
                    notes.warn(
                        f"a second LiDAR sends from {datagram.sender}; packets say nothing of where it is, "
                        "so it is left out"
                    )
            elif (
                datagram.port == first.port
                or len(datagram.payload) == POSITION_BYTES
                or is_imu_packet(datagram.payload)
                or is_livox(datagram.payload)
            ):
                time = datagram.time
                yield from _labelled(time, sensor.feed(datagram.payload))
        except ValueError as error:
            notes.skip("unreadable packets", error)
    try:
        yield from _labelled(time, sensor.finish())
    except ValueError as error:
        notes.skip("unreadable packets", error)


def _labelled(time: int, found: list[Raw]) -> list[Arrival]:
    return [Arrival(time, _sensor_of(data), data) for data in found]


def _sensor_of(data: Raw) -> str:
    if isinstance(data, RawCloud):
        return LIDAR
    return IMU if isinstance(data, ImuSample) else GNSS

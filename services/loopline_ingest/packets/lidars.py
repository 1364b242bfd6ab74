"""Chooses the LiDARs among the senders of packets, gives each its decoder, and places them on the rig."""

from collections.abc import Callable, Sequence
from ipaddress import ip_address
from typing import NamedTuple, Protocol

import numpy as np

from loopline_ingest.packets.kinds import COMPANIONS, Datagram, Kind, kind_of
from loopline_ingest.packets.livox import Livox
from loopline_ingest.packets.ouster.decoder import Ouster
from loopline_ingest.packets.ouster.metadata import Metadata
from loopline_ingest.packets.velodyne import Velodyne
from loopline_ingest.recording import Notes, Raw
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings, PacketLidar
from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import from_row

# Gives the metadata that may be that of the Ouster at an IP address.
FindMetadata = Callable[[str, InputSettings], list[Metadata]]


class Sensor(Protocol):
    """Decodes one sensor's packets, and assembles its sweeps."""

    newest_stamp: int  # ns on the sensor's clock, of the latest LiDAR packet

    @property
    def name(self) -> str: ...

    @property
    def imu_from_lidar(self) -> Array | None:
        """Gives the (4, 4) extrinsics of the built-in IMU in metres, or None if there is no IMU."""

    def feed(self, packet: bytes) -> list[Raw]:
        """Returns the readings that this packet completes. Raises ValueError if it is unreadable."""

    def finish(self) -> list[Raw]:
        """Returns the sweep in progress, if at least half of it is there."""


class Wanted(NamedTuple):
    """A LiDAR that is to be used, whether or not it has sent yet."""

    name: str
    entry: PacketLidar  # its address and its port, where they matter
    settings: InputSettings  # with its own metadata and model
    pose: Array  # (4, 4) metres, in a frame that all LiDARs share
    metadata: Metadata | None = None  # of an Ouster that is known by this alone

    def fits(self, datagram: Datagram) -> bool:
        address, port = self.entry.address, self.entry.port
        if port not in (None, datagram.port) or kind_of(datagram.payload) not in COMPANIONS:
            return False
        if self.metadata and not self.metadata.describes(datagram.payload, datagram.port):
            return False
        return address is None or ip_address(address).packed == ip_address(datagram.sender).packed


class Lidar:
    """One LiDAR that sends: its decoder, and the marks by which its packets are told from another's."""

    def __init__(self, first: Datagram, sensor: Sensor, nearby: Sequence[Datagram]) -> None:
        """`first` is one of its LiDAR packets, and `nearby` are datagrams of about that time."""
        self.sensor = sensor
        self.sender, self.port = first.sender, first.port
        self.metadata = sensor.metadata if isinstance(sensor, Ouster) else None
        self.serial = self._serial_in(first)
        self.has_imu = sensor.imu_from_lidar is not None
        self._companion = COMPANIONS[kind_of(first.payload)]
        ports = {each.port for each in nearby if self._may_be_companion(each)}
        usual = self.port + self._companion.port_step
        self.companion_port = min(ports, key=lambda port: abs(port - usual), default=0)  # 0 until one comes
        # If the points come to another port than the metadata's, they were forwarded, and its ports say nothing.
        if self.metadata and self.metadata.imu_port and self.metadata.lidar_port == self.port:
            self.companion_port = self.metadata.imu_port

    def __str__(self) -> str:
        return f"{self.sensor.name} at {self.sender}, to port {self.port}"

    def sends_points_in(self, datagram: Datagram) -> bool:
        """Returns whether the datagram is part of this LiDAR's stream of points, readable or not."""
        if (datagram.sender, datagram.port) != (self.sender, self.port):
            return False
        if self._serial_in(datagram) != self.serial and kind_of(datagram.payload) is Kind.OUSTER:
            return False
        return kind_of(datagram.payload) is not self._companion.kind

    def takes_as_companion(self, datagram: Datagram) -> bool:
        """Returns whether the datagram holds this LiDAR's IMU samples or position. The first one fixes their port."""
        if self.companion_port not in (0, datagram.port) or not self._may_be_companion(datagram):
            return False
        self.companion_port = datagram.port
        return True

    def _may_be_companion(self, datagram: Datagram) -> bool:
        is_of_its_kind = datagram.sender == self.sender and kind_of(datagram.payload) is self._companion.kind
        return is_of_its_kind and self._serial_in(datagram) in (0, self.serial)

    def _serial_in(self, datagram: Datagram) -> int:
        return self.metadata.layout.serial(datagram.payload) if self.metadata else 0


def wanted_by(settings: InputSettings) -> list[Wanted]:
    """Returns the LiDARs of input.lidars, the main one first. Without that setting, any one LiDAR will do."""
    wanted: list[Wanted] = []
    for entry in settings.lidars or [PacketLidar()]:
        name = " ".join(filter(None, ["LiDAR", entry.address, f"on port {entry.port}" if entry.port else None]))
        if len(settings.lidars) > 1 and (name == "LiDAR" or name in (each.name for each in wanted)):
            raise InputError("each of input.lidars needs an address or a port that tells it from the others")
        if wanted and entry.pose is None:
            raise InputError(f"in input.lidars, the {name} needs a pose: [x, y, z, qx, qy, qz, qw]")
        own = {
            "metadata": entry.metadata or (None if wanted else settings.metadata),
            "velodyne_model": entry.velodyne_model or settings.velodyne_model,
        }
        pose = np.eye(4) if entry.pose is None else from_row(entry.pose)
        wanted.append(Wanted(name, entry, settings.model_copy(update=own), pose))
    return wanted


def wanted_by_metadata(main: Metadata, files: list[Metadata], settings: InputSettings) -> list[Wanted]:
    """Returns the capture's Ousters, the main one first, if their extrinsics show them as separate sensors."""
    rig = [main]
    for other in files:
        if not any(np.allclose(other.body_from_sensor, each.body_from_sensor) for each in rig):
            rig.append(other)
    names = [f"Ouster {each.serial or each.source}" for each in rig]
    return [
        Wanted(name, PacketLidar(), settings, each.body_from_sensor, each)
        for name, each in zip(names, rig, strict=True)
    ]


def find_lidar(
    wanted: Wanted, datagrams: Sequence[Datagram], taken: Sequence[Lidar], find_metadata: FindMetadata, notes: Notes
) -> Lidar | None:
    """Returns the wanted LiDAR, if it sent one of the datagrams and is not among those `taken`."""
    fitting = [each for each in datagrams if wanted.fits(each) and not any(x.sends_points_in(each) for x in taken)]
    if not fitting:
        return None
    first = fitting[0]
    if (kind := kind_of(first.payload)) is not Kind.OUSTER:
        return Lidar(first, Livox() if kind is Kind.LIVOX else Velodyne(wanted.settings), datagrams)
    files = [wanted.metadata] if wanted.metadata else find_metadata(first.sender, wanted.settings)
    for metadata in files:
        if own := next((each for each in fitting if metadata.describes(each.payload, each.port)), None):
            return Lidar(own, Ouster(metadata, notes), datagrams)
    in_use = {each.metadata.source for each in taken if each.metadata}
    if (spare := next((each for each in files if each.source not in in_use), None)) is None:
        raise InputError(f"the {wanted.name} is an Ouster with no metadata of its own; give it one in input.lidars")
    lidar = Lidar(first, Ouster(spare, notes), datagrams)
    if spare.layout.fits(first.payload) and lidar.serial and spare.serial:
        notes.warn(
            f"{spare.source} describes Ouster {spare.serial}, but the packets are from Ouster {lidar.serial}; "
            "its beam angles are used, though each sensor has its own"
        )
    return lidar


def has_mixed_imus(main: Lidar, files: list[Metadata], datagrams: Sequence[Datagram]) -> bool:
    """Returns whether another Ouster's IMU packets look just like the main one's. Legacy ones name no sensor."""
    if not (main.metadata and main.metadata.has_legacy_imu):
        return False
    rivals = [each for each in files if each.has_legacy_imu and each.imu_port == main.companion_port]
    others = (each for each in datagrams if each.sender == main.sender and not main.sends_points_in(each))
    return any(rival.describes(each.payload, each.port) for each in others for rival in rivals)

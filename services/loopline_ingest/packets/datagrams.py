"""Makes a feed from UDP datagrams: each goes to its LiDAR's decoder, or is counted."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain

from loopline_ingest.packets.delays import Delay
from loopline_ingest.packets.kinds import COMPANIONS, Datagram, Kind, kind_of, skip
from loopline_ingest.packets.lidars import (
    FindMetadata,
    Lidar,
    Wanted,
    find_lidar,
    has_mixed_imus,
    wanted_by,
    wanted_by_metadata,
)
from loopline_ingest.packets.thresholds import UDP
from loopline_ingest.recording import GNSS, IMU, LIDAR, Arrival, Feed, ImuSample, Notes, Raw, RawCloud
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import invert
from loopline_shared.geometry.time import to_seconds
from loopline_shared.messages import Rig

_COMPANION_KINDS = {each.kind for each in COMPANIONS.values()}


def open_datagrams(
    datagrams: Iterator[Datagram | None],
    find_metadata: FindMetadata,
    settings: InputSettings,
    notes: Notes,
    waiting: Callable[[], None] | None = None,
) -> Feed:
    """Reads until the main LiDAR is recognised, and returns the feed of all the datagrams.

    A live source gives `waiting`, which is called often until then, and yields None while it is idle.
    """
    wanted = wanted_by(settings)
    start = _read_start(datagrams, wanted[0], notes, waiting or (lambda: None))
    main = find_lidar(wanted[0], start, [], find_metadata, notes)
    if main is None:
        raise _no_lidar(start, wanted[0], notes)
    if main.metadata and not waiting:
        files = find_metadata(main.sender, wanted[0].settings)
        if not settings.lidars:
            wanted = wanted_by_metadata(main.metadata, files, settings)
        if has_mixed_imus(main, files, start):
            main.has_imu = False
            notes.warn(
                f"two Ousters send IMU packets from {main.sender} to port {main.companion_port}, and nothing tells "
                "them apart; no IMU is used, so give each sensor its own udp_port_imu"
            )
    if len(wanted) == 1:
        wanted = [wanted[0]._replace(name=LIDAR)]
    others = ", ".join(each.name for each in wanted[1:])
    notes.chose(LIDAR, f"{main}, merged in its frame with {others}" if others else str(main), "input.lidars")
    if others:
        notes.chose(IMU, "the first LiDAR's own" if main.has_imu else "none, as only the first LiDAR's is used")
    router = _Router(main, wanted, find_metadata, notes, is_live=waiting is not None)
    router.look_for_others(start)
    poses = {each.name: invert(wanted[0].pose) @ each.pose for each in wanted[1:]}
    return Feed(
        router.arrivals(chain(start, datagrams)),
        scan_count=0,
        has_imu=main.has_imu,
        lidars={wanted[0].name: None, **poses},
        rig=Rig(imu_from_lidar=main.sensor.imu_from_lidar),
        extrinsics_source="the sensor's design",
    )


def _read_start(
    datagrams: Iterator[Datagram | None], main: Wanted, notes: Notes, waiting: Callable[[], None]
) -> list[Datagram]:
    """Returns the datagrams around the main LiDAR's first, which show what else sends. Earlier ones are counted."""
    before: deque[Datagram] = deque()
    for first in datagrams:
        waiting()
        if first is None:
            continue
        if main.fits(first):
            break
        kind = kind_of(first.payload)
        if kind in COMPANIONS or kind in _COMPANION_KINDS:
            before.append(first)
        else:
            skip(first, notes)
        if len(before) > UDP.kept_before_lidar:
            skip(before.popleft(), notes, f"they came before any packet of the {main.name}")
    else:
        return list(before)
    start = [*before, first]
    for datagram in datagrams:
        if datagram is None:
            break
        start.append(datagram)
        if datagram.time - first.time > UDP.survey_time or len(start) > UDP.max_surveyed:
            break
    return start


def _no_lidar(datagrams: list[Datagram], main: Wanted, notes: Notes) -> InputError:
    path = main.settings.path
    if main.name == LIDAR and 2 * sum(kind_of(each.payload) is Kind.OUSTER_IMU for each in datagrams) > max(
        len(datagrams), notes.packets["unknown_packets"]
    ):
        return InputError(
            f"{path} has no LiDAR: it holds an Ouster's IMU packets, but none of its LiDAR packets; "
            "record again with udp_port_lidar set, and with that port in the capture's filter"
        )
    for datagram in datagrams:
        skip(datagram, notes, f"they are not from a {main.name}")
    cause = ": none of its UDP packets is a Velodyne's, an Ouster's or a Livox's" if main.name == LIDAR else ""
    return InputError("; ".join([f"{path} has no {main.name}{cause}", *notes.warnings]))


class _Router:
    """Gives each datagram to the LiDAR that sent it, and labels what that decodes."""

    def __init__(
        self, main: Lidar, wanted: list[Wanted], find_metadata: FindMetadata, notes: Notes, *, is_live: bool
    ) -> None:
        self._main = main
        self._names = {main: wanted[0].name}  # of the LiDARs that have sent
        self._awaited = wanted[1:]
        self._delays = {each.name: Delay() for each in wanted}
        self._find_metadata = find_metadata
        self._notes = notes
        self._is_live = is_live
        self._time = 0  # ns, of the latest datagram
        self._heard: dict[str, int] = {}  # ns: when each LiDAR last sent points
        self._paused = 0  # ns: when the consumer last had a turn for sure

    def look_for_others(self, datagrams: list[Datagram]) -> None:
        for wanted in list(self._awaited):
            if lidar := find_lidar(wanted, datagrams, list(self._names), self._find_metadata, self._notes):
                self._awaited = [each for each in self._awaited if each is not wanted]
                self._names[lidar] = wanted.name
                self._notes.chose(wanted.name, str(lidar), "input.lidars")

    def arrivals(self, datagrams: Iterable[Datagram | None]) -> Iterator[Arrival | None]:
        for datagram in datagrams:
            if datagram is None:
                yield from self._finish()
                yield None
                continue
            self._time = datagram.time
            yield from self._route(datagram)
            # Packets that give no scan must not keep a live service from its heartbeat.
            if self._is_live and abs(self._time - (self._paused or self._time)) > UDP.max_silence:
                self._paused = 0
                yield None
            self._paused = self._paused or self._time
        yield from self._finish()
        for wanted in self._awaited:
            self._warn_of_silence(wanted.name)

    def _route(self, datagram: Datagram) -> list[Arrival]:
        if self._awaited:
            self.look_for_others([datagram])
        for lidar, name in self._names.items():
            if lidar.sends_points_in(datagram):
                return self._decoded(lidar, partial(self._feed_points, lidar, name, datagram), len(datagram.payload))
        for lidar in self._names:
            if lidar.takes_as_companion(datagram):
                is_used = lidar is self._main and (lidar.has_imu or lidar.sensor.imu_from_lidar is None)
                feed = partial(lidar.sensor.feed, datagram.payload)
                return self._decoded(lidar, feed, len(datagram.payload)) if is_used else []
        self._skip(datagram)
        return []

    def _feed_points(self, lidar: Lidar, name: str, datagram: Datagram) -> list[Raw]:
        found = lidar.sensor.feed(datagram.payload)
        self._delays[name].add(datagram.time, lidar.sensor.newest_stamp)
        self._heard[name] = datagram.time
        if found and lidar is self._main:
            self._paused = datagram.time
            for other in self._delays:
                if datagram.time - self._heard.setdefault(other, datagram.time) > UDP.max_silence:
                    self._warn_of_silence(other)
        return found

    def _finish(self) -> Iterator[Arrival]:
        for lidar in self._names:
            yield from self._decoded(lidar, lidar.sensor.finish)

    def _decoded(self, lidar: Lidar, decode: Callable[[], list[Raw]], size: int = 0) -> list[Arrival]:
        try:
            return [self._labelled(lidar, data) for data in decode()]
        except ValueError as error:
            what = f"unreadable packets{f' of {size} bytes' if size else ''} from {lidar.sender}"
            self._notes.skip_packets("unreadable", what, error)
            return []

    def _labelled(self, lidar: Lidar, data: Raw) -> Arrival:
        if not isinstance(data, RawCloud):
            return Arrival(self._time, IMU if isinstance(data, ImuSample) else GNSS, data)
        name = self._names[lidar]
        offset = self._delays[name].offset_to(self._delays[self._names[self._main]])
        if offset and f"clock of {name}" not in self._notes.choices:
            finding = f"{to_seconds(-offset):+.3f} s from the first LiDAR's; followed by the packets' arrival times"
            self._notes.chose(f"clock of {name}", finding)
        return Arrival(self._time, name, data._replace(stamp=data.stamp + offset))

    def _skip(self, datagram: Datagram) -> None:
        kind, cause = kind_of(datagram.payload), ""
        if kind in COMPANIONS:
            cause = "another LiDAR, which is merged only if input.lidars gives its pose"
        elif kind in _COMPANION_KINDS:
            port = self._main.companion_port
            cause = f"the LiDAR in use sends its own from {self._main.sender}" + (f" to port {port}" if port else "")
        skip(datagram, self._notes, cause)

    def _warn_of_silence(self, name: str) -> None:
        self._notes.warn(f"the {name} is silent; the scans lack its points until it sends")

"""Feeds a running Loopline from any driver."""

import uuid
from typing import Self

import zmq
from numpy.typing import ArrayLike

from loopline.arguments import make_fix, make_imu, make_rig, make_scan, make_wheels
from loopline.thresholds import API
from loopline_shared.config.layers import build_settings
from loopline_shared.errors import LooplineError
from loopline_shared.messages import EndOfInput
from loopline_shared.messages.wire import Message
from loopline_shared.transport.channel import Channel
from loopline_shared.transport.inbox import Inbox


class Sender:
    """Sends readings to a running odometry service, with the arrays of `loopline.Odometry`. It is not thread-safe."""

    def __init__(
        self,
        endpoint: str = "tcp://127.0.0.1:7701",
        imu_from_lidar: ArrayLike | None = None,
        *,
        live: bool = True,
        keys: str | None = None,
    ) -> None:
        """A live sender never blocks, and drops its oldest scan if odometry is away or behind. Else it waits."""
        settings = build_settings([("Sender", {"network.sensors": endpoint, "security.keys": keys})])
        self._rig = make_rig(imu_from_lidar).model_copy(update={"session": uuid.uuid4().hex, "live": live})
        self._context: zmq.Context = zmq.Context()
        self._channel = Channel("push", API.send_queue, settings, self._context).dial(endpoint)
        self._queued = Inbox()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @property
    def dropped_scans(self) -> int:
        return self._queued.dropped

    def send_imu(self, time: ArrayLike, acceleration: ArrayLike, angular_velocity: ArrayLike) -> None:
        self._send(make_imu(time, acceleration, angular_velocity))

    def send_wheels(self, time: float, speed: float, lateral_speed: float = 0.0) -> None:
        self._send(make_wheels(time, speed, lateral_speed))

    def send_scan(
        self, time: float, points: ArrayLike, offsets: ArrayLike | None = None, intensity: ArrayLike | None = None
    ) -> None:
        scan = make_scan(time, points, offsets, intensity)
        self._send(self._rig)
        self._send(scan)

    def send_fix(
        self,
        time: float,
        latitude: float,
        longitude: float,
        altitude: float,
        sigma: ArrayLike = (3, 3, 6),
        antenna: ArrayLike = (0, 0, 0),
    ) -> None:
        """Sends a GNSS fix. `sigma` (3) is metres east, north and up; `antenna` (3) is metres in the LiDAR frame."""
        self._send(make_fix(time, latitude, longitude, altitude, sigma, antenna))

    def close(self) -> None:
        """Ends the run, so that the map gets its final solve."""
        if not self._channel.socket.closed:
            self._queued.put(EndOfInput())
            self._drain(API.live_close_seconds if self._rig.live else API.send_seconds)
            self._channel.close(linger=API.linger_seconds)
            self._context.term()  # returns once all is sent

    def _send(self, message: Message) -> None:
        self._queued.put(message.model_copy(deep=True))  # the driver may reuse its buffers before these are sent
        self._drain(0.0 if self._rig.live else API.send_seconds)
        if self._queued and not self._rig.live:
            raise LooplineError(f"odometry has taken nothing for {API.send_seconds:g} s; is `loopline up` running?")

    def _drain(self, timeout: float) -> None:
        while self._queued and self._channel.send(self._queued.peek(), timeout):
            self._queued.take()

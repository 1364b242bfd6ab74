"""Stands in for the store on a robot: it holds what odometry publishes, so poses and status outlast the link."""

import time
from collections.abc import Callable

from loopline_shared.messages import Correction, Heartbeat, InitialPose, LivePose
from loopline_shared.messages.wire import Message

_SERVICES = ("gateway", "ingest", "odometry")


class LatestPose:
    """Keeps the newest pose, correction and heartbeats, behind the methods of the store that the routes use."""

    def __init__(self, tell_odometry: Callable[[InitialPose], bool]) -> None:
        self._tell_odometry = tell_odometry
        self._pose: LivePose | None = None
        self._correction: Correction | None = None
        self._heartbeats: dict[str, Heartbeat] = {}  # replaced whole, as other threads read it

    def update(self, message: Message | None) -> None:
        if isinstance(message, LivePose):
            self._pose = message.model_copy(update={"received": time.time_ns()})
        elif isinstance(message, Correction):
            self._correction = message
        elif isinstance(message, Heartbeat) and message.service in _SERVICES:
            self._heartbeats = self._heartbeats | {
                message.service: message.model_copy(update={"received": time.time_ns()})
            }

    def heartbeats(self) -> list[Heartbeat]:
        return [beat for _, beat in sorted(self._heartbeats.items())]

    def map_names(self) -> list[str]:
        return [self._pose.map] if self._pose else []

    def map(self, name: str) -> "LatestPose":
        return self

    def live_poses(self) -> dict[str, LivePose]:
        return {self._pose.robot: self._pose} if self._pose else {}

    async def find(self, map_name: str | None, robot: str | None) -> tuple[LivePose, Correction | None] | None:
        if (pose := self._pose) and map_name in (None, pose.map) and robot in (None, pose.robot):
            return pose, self.correction(pose.run_id)
        return None

    def leave_initial_pose(self, map_name: str, robot: str, pose: InitialPose) -> bool:
        return self._tell_odometry(pose)

    async def close(self) -> None:
        """Does nothing, as there is no connection."""

    def robots(self) -> list[str]:
        return list(self.live_poses())

    def correction(self, run_id: str) -> Correction | None:
        return self._correction if self._correction and self._correction.run_id == run_id else None

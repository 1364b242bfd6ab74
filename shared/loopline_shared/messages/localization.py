"""Defines what places a robot in a map, and a map on the Earth."""

from pydantic import Field, field_serializer

from loopline_shared.arrays import Pose, PoseMatrix
from loopline_shared.messages.wire import Message


class Georeference(Message):
    """Says where on WGS 84 the origin of an east-north-up frame is."""

    latitude: float
    longitude: float
    altitude: float
    has_altitude: bool = Field(default=True, exclude=True)  # False if no fix had one; `altitude` is then 0

    @field_serializer("altitude")
    def _null_if_unknown(self, altitude: float) -> float | None:
        return altitude if self.has_altitude else None


class Localization(Message):
    """Holds what a robot that localizes on board knows of its place in the map. It travels with each live pose."""

    map_from_odom: Pose | None = None  # None while it is not localized
    covariance: PoseMatrix | None = None  # of the LiDAR's pose against the map; None while it is not localized
    match_age: float | None = None  # seconds of the sensor's time since a scan last matched the map
    match_distance: float | None = None  # metres travelled since then
    hypotheses: int = 0  # the places that it is weighing
    georeference: Georeference | None = None


class OnBoardPlacement(Message):
    """Says where a robot that localizes on board put one of its keyframes."""

    map_from_odom: Pose | None = None  # also by dead reckoning; None if it had no idea
    is_localized: bool = False
    change: float | None = Field(default=None, ge=0, le=1)  # with a cloud: the share of it that the map lacks


class InitialPose(Message):
    """Tells a robot about where it is. Its height is taken from the map, and it still has to match there."""

    map_from_lidar: Pose  # now
    position_sigma: float = Field(default=1.0, gt=0, le=1000)  # metres
    heading_sigma: float = Field(default=0.5, gt=0, le=10)  # radians

"""What the server's services keep in Redis. A node is a keyframe's number in its map, in order of arrival."""

from typing import Annotated

import numpy as np
from pydantic import Field, field_serializer

from loopline_shared.arrays import Array, Pose, PoseMatrix, Poses, shaped
from loopline_shared.messages.uplink import FromRun, Name
from loopline_shared.messages.wire import Message


class Descriptor(FromRun):
    node: int
    values: Annotated[Array, shaped(np.uint8, -1, -1, -1, finite=False)]  # one image for each viewpoint


MOVING, HEIGHT_STEP = 255, 0.05


class Labels(FromRun):
    """A byte for each point of a keyframe: MOVING, else its height above the ground in steps of HEIGHT_STEP."""

    node: int
    values: Annotated[Array, shaped(np.uint8, -1, finite=False)]
    up_epoch: int = 0  # whose `up` they were made by; 0 if by the odom frame's z axis


class Loop(Message):
    node_a: int  # the earlier one
    node_b: int
    a_from_b: Pose
    information: PoseMatrix
    overlap: float
    found_by: str

    @property
    def id(self) -> str:
        return f"{self.node_a}-{self.node_b}"


class Refusal(Message):
    node_a: int
    reason: str
    found_by: str = ""


class LoopSearch(FromRun):
    """Everything that a detector concluded about one keyframe."""

    node: int
    loops: list[Loop]
    refusals: list[Refusal]
    set_aside: str | None = None  # why it could not be searched


BLOCK_NODES = 256
MAP_FRAME = "map"
BY_RADIUS = "radius"  # a candidate that was found by its expected place, and not by its look


class PoseBlock(Message):
    """Optimised poses of consecutive nodes. Only blocks that moved are written again."""

    map: Name
    first_node: int
    map_from_lidar: Poses


class Georeference(Message):
    """Where on WGS 84 a frame's origin is, whose axes are east, north and up."""

    latitude: float
    longitude: float
    altitude: float
    has_altitude: bool = Field(default=True, exclude=True)  # False if no fix had one; `altitude` is then 0

    @field_serializer("altitude")
    def _null_if_unknown(self, altitude: float) -> float | None:
        return altitude if self.has_altitude else None


class Correction(FromRun):
    map_from_odom: Pose
    frame: str = MAP_FRAME  # else the first run of a group that has not been joined to the map yet
    georeference: Georeference | None = None
    received: int = 0  # when its holder got it, by the holder's clock


class Solution(Message):
    """The graph's newest result, but for its pose blocks and corrections."""

    map: Name
    version: int
    revision: int = 0  # rises only when the map itself may have moved, which guests never cause
    is_settled: bool = False  # the map's poses are those of a final solve
    located: dict[str, int] = Field(default_factory=dict)  # for each guest run, the node at which it was first found
    nodes: int
    vetoes: int
    ended_runs: int  # that a final batch solve has covered
    block_versions: list[int]  # the version in which each pose block last changed
    georeference: Georeference | None = None
    warnings: list[str] = Field(default_factory=list)
    rejected: dict[str, str]  # loop id to the reason it is left out

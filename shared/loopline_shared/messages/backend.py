"""Defines what the server's services keep in Redis.

A node is a keyframe's number in its map, by order of arrival. It is never used again, even once the keyframe is gone.
"""

import time
from typing import Annotated, Any

import numpy as np
from pydantic import Field, model_validator

from loopline_shared.arrays import Array, Integers, Pose, PoseMatrix, Poses, Versions, shaped
from loopline_shared.geometry.time import to_nanoseconds
from loopline_shared.messages.localization import Georeference
from loopline_shared.messages.uplink import FromRun, LivePose, Name
from loopline_shared.messages.wire import Message


class Descriptor(FromRun):
    """Holds a keyframe's place-recognition descriptor."""

    node: int
    values: Annotated[Array, shaped(np.uint8, -1, -1, -1, finite=False)]  # one image for each viewpoint
    revision: int = 0  # of the recogniser that computed it


MOVING = 255  # the label of a point on a moving object
HEIGHT_STEP = 0.05  # metres for each step of any other label


class Labels(FromRun):
    """Holds a byte for each point of a keyframe: MOVING, or its height above the ground in steps of HEIGHT_STEP."""

    node: int
    values: Annotated[Array, shaped(np.uint8, -1, finite=False)]
    up_epoch: int = 0  # the epoch of the `up` that heights are measured along; 0 for the odom frame's z axis


class Loop(Message):
    """Holds a verified loop closure: the relative pose of two keyframes' LiDAR frames."""

    node_a: int  # the earlier one
    node_b: int
    a_from_b: Pose
    information: PoseMatrix  # the inverse covariance of a_from_b, in b's frame
    overlap: float  # the share of upright points that coincide
    found_by: str  # what proposed the candidate

    @property
    def id(self) -> str:
        return f"{self.node_a}-{self.node_b}"


class Refusal(Message):
    """Says why a loop candidate was refused."""

    node_a: int
    reason: str
    found_by: str = ""


class LoopSearch(FromRun):
    """Holds everything that a detector concluded about one keyframe."""

    node: int
    loops: list[Loop]
    refusals: list[Refusal]
    beyond_drift: list[Loop] = Field(default_factory=list)  # verified, but outside the gate: only a sequence counts
    set_aside: str | None = None  # why it could not be searched


BLOCK_NODES = 256  # consecutive numbers in a block of poses or of the index
MAP_FRAME = "map"
BY_RADIUS = "radius"  # a candidate that was found by its expected position, and not by its descriptor


class PoseBlock(Message):
    """Holds the optimised poses of one block's nodes. Only blocks that moved are written again."""

    map: Name
    first_node: int
    nodes: Integers
    map_from_lidar: Poses

    @model_validator(mode="before")
    @classmethod
    def _from_format_1(cls, fields: Any) -> Any:
        return {"nodes": fields["first_node"] + np.arange(len(fields["map_from_lidar"]))} | fields


class Correction(FromRun):
    """Places a run's odom frame in the map."""

    map_from_odom: Pose
    frame: str = MAP_FRAME  # else the first run of a group that has not been joined to the map yet
    georeference: Georeference | None = None
    received: int = 0  # when its holder got it, by the holder's clock

    @classmethod
    def made_on_board(cls, pose: LivePose) -> "Correction | None":
        """Returns what a robot's own localization amounts to; None for a robot that has none."""
        if (known := pose.localization) is None:
            return None
        received = (pose.received or time.time_ns()) - to_nanoseconds(known.match_age or 0.0)
        if known.map_from_odom is None:
            return cls(**pose.ids, map_from_odom=np.eye(4), frame=pose.run_id, received=received)
        return cls(**pose.ids, map_from_odom=known.map_from_odom, georeference=known.georeference, received=received)


class Solution(Message):
    """Holds the graph's newest result, except for its pose blocks and corrections."""

    map: Name
    version: int
    revision: int = 0  # rises only when the map itself may have moved, which localization-only runs never cause
    is_settled: bool = False  # the map's poses are those of a final solve
    located: dict[str, int] = Field(default_factory=dict)  # the first localized node of each localization-only run
    located_at: dict[str, int] = Field(default_factory=dict)  # that node's stamp, which outlasts the node
    edition: int = 0  # the number of the edition whose keyframes it places
    nodes: int  # how many the graph has reached
    vetoes: int  # how many vetoed loops it has taken into account
    ended_runs: int  # how many a final batch solve has covered
    blocks: Versions  # the version in which each pose block last changed
    georeference: Georeference | None = None
    warnings: list[str] = Field(default_factory=list)
    rejected: dict[str, str]  # loop id to the reason it is left out

    @model_validator(mode="before")
    @classmethod
    def _from_format_1(cls, fields: Any) -> Any:
        return {"blocks": np.reshape(list(enumerate(fields.get("block_versions", ()))), (-1, 2))} | fields

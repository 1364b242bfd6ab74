"""Defines the records by which a map's upkeep is published. docs/upkeep.md says how they work together."""

from collections.abc import Callable
from typing import Annotated

import numpy as np

from loopline_shared.arrays import Array, Integers, Pose, Poses, Reals, Stamps, Versions, shaped
from loopline_shared.geometry.se3 import to_row
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages.backend import Loop
from loopline_shared.messages.problems import Problem
from loopline_shared.messages.uplink import FromRun, Name
from loopline_shared.messages.wire import Message

ROUND_NODES = 512  # the graph makes an edition at each multiple of this, and detectors wait for it
NO_ANCHOR = -1
OWN_VISIT_AGE = 300 * SECOND  # nanoseconds, after which a run corrects its own keyframes as another would

_Rows = Annotated[Array, shaped(np.float32, -1, 7)]  # x, y, z, qx, qy, qz, qw


class RunRecord(FromRun):
    """Holds what is known of a run as a whole, which outlasts its keyframes."""

    is_guest: bool
    first_node: int
    first_stamp: int
    first_epoch: int  # its first keyframe's `up_epoch`
    last_stamp: int
    keyframes: int  # that it ever had
    travel: float  # metres
    frame: str | None = None  # of its corrected poses; None until an edition covers it
    drift_scale: float = 1.0  # how many times the usual drift its own loops have shown
    problems: list[Problem] | None = None  # what its map showed before it was pruned; None if upkeep did not look


class IndexBlock(Message):
    """Holds, in columns, what services need of one block's keyframes without reading them."""

    number: int
    run_ids: list[str]
    node: Integers
    run: Integers  # positions in `run_ids`
    index: Integers
    first_stamp: Stamps  # of its first scan
    stamp: Stamps
    scans: Integers
    up_epoch: Integers
    travel: Reals  # metres since its run began
    reach: Reals
    odom_from_lidar: Poses
    summed_covariance: Annotated[Array, shaped(np.float64, -1, 21)]  # since its run began, in the odom frame
    corrected: Poses  # frame_from_lidar by the graph, as of the edition


class FoldedLoop(Message):
    """Remembers a loop that lost a keyframe to pruning. Its constraint lives on between submaps."""

    id: str
    stamp_a: int
    stamp_b: int
    run_a: str
    run_b: str
    a_from_b: list[float]  # x, y, z, qx, qy, qz, qw
    overlap: float
    found_by: str

    @classmethod
    def of(cls, loop: Loop, stamp_of: Callable[[int], int], run_of: Callable[[int], str]) -> "FoldedLoop":
        return cls(
            id=loop.id,
            stamp_a=stamp_of(loop.node_a),
            stamp_b=stamp_of(loop.node_b),
            run_a=run_of(loop.node_a),
            run_b=run_of(loop.node_b),
            a_from_b=to_row(loop.a_from_b).tolist(),
            overlap=loop.overlap,
            found_by=loop.found_by,
        )


class RetiredScans(FromRun):
    """Holds the trajectory of a stretch of pruned keyframes. Poses count from its middle one, the origin."""

    id: int  # the first of those nodes
    stamps: Stamps
    odom_from_origin: Pose
    odometry: _Rows
    optimised: _Rows  # empty for a localization-only run that was not localized
    loops: list[FoldedLoop]


class History(Message):
    """Lists the stretches of RetiredScans, oldest first. Each hangs on a keyframe, and so follows the map."""

    run_ids: list[str]
    ids: Integers
    scans: Integers
    first_stamps: Stamps
    last_stamps: Stamps
    anchors: Integers  # nodes, or NO_ANCHOR for the frame's own origin
    anchor_from_origin: Poses

    @classmethod
    def empty(cls) -> "History":
        columns = dict.fromkeys(("ids", "scans", "first_stamps", "last_stamps", "anchors"), np.zeros(0, np.int64))
        return cls(run_ids=[], anchor_from_origin=np.zeros((0, 4, 4)), **columns)


class Edition(Message):
    """Says which of a map's first keyframes remain. Nothing but a new edition ever removes one."""

    map: Name
    number: int
    nodes: int  # it covers the nodes below this
    blocks: Versions  # the edition in which each IndexBlock last changed
    runs: list[RunRecord]  # in order of arrival
    removed: int  # mapping keyframes, ever
    history: History


class Visit(FromRun):
    """Names a stretch of a run that was judged good. What it saw through is to leave the older keyframes."""

    first_node: int
    end_node: int
    corrects_others: bool  # the keyframes of other runs, which only an ended run may; else its own run's

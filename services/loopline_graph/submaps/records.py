"""Defines the graph's state. All of it is messages, so that a checkpoint is just these records."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import ConfigDict, Field

from loopline_shared.arrays import Array, Integers, Pose, PoseMatrix, Poses, Vector, shaped
from loopline_shared.geometry.uncertain_pose import UncertainPose
from loopline_shared.messages import Georeference, Loop, Problem
from loopline_shared.messages.wire import Message


class GraphRecord(Message):
    """Is the base of the records that the graph changes in place."""

    model_config = ConfigDict(frozen=False)


class Constraint(Message):
    """Ties two submaps. It is kept by the later one, b."""

    a: int
    b: int
    a_from_b: Pose
    information: PoseMatrix  # in b's frame
    kind: Literal["odometry", "ground", "loop", "folded"]  # a folded one is the sum of what pruning left
    travel: float  # metres of odometry that it stands for
    loop: Loop | None = None

    def other(self, submap: int) -> int:
        return self.b if submap == self.a else self.a

    def seen_from(self, submap: int, looseness: float = 1.0) -> UncertainPose:
        """Returns the other submap's pose in this one, with its sigmas multiplied by `looseness`."""
        measured = UncertainPose(self.a_from_b, np.linalg.inv(self.information) * looseness**2)
        return measured if submap == self.a else measured.inverse()


class RejectedLoop(Message):
    """Holds a loop that is left out of the graph. A final solve checks it again."""

    loop: Loop
    reason: str


class RigidSubmap(GraphRecord):
    """Holds consecutive keyframes that odometry ties so well that one pose stands for them: that of the first."""

    id: int  # the first keyframe's node
    run_id: str
    submap_from_odom: Pose
    travel: float  # metres from its run's start
    up_epoch: int
    nodes: list[int] = Field(default_factory=list)  # that remain
    variances: list[float] = Field(default_factory=list)  # m²: of odometry from the first keyframe to each of those
    following: int | None = None  # the run's next submap, unless that is gone
    following_variance: float = 0.0  # m²: of odometry to that one
    refinements: Poses | None = None  # each node's refined pose, relative to the one that the graph gives it
    weighted_up: Vector = Field(default_factory=lambda: np.zeros(3))  # the sum of up / sigma², in the submap's frame
    fixes: Annotated[Array, shaped(np.float64, -1, 3, 3)] = Field(  # position, lever arm and sigma of each
        default_factory=lambda: np.zeros((0, 3, 3))
    )
    constraints: list[Constraint] = Field(default_factory=list)
    rejected: list[RejectedLoop] = Field(default_factory=list)


class SubmapPoses(Message):
    """Holds the poses of some submaps. They are stored apart, since they change far more often than the rest."""

    ids: Integers
    poses: Poses


class RunState(GraphRecord):
    """Holds what the graph knows of a mapping run."""

    run_id: str
    group: str
    newest: int  # node
    covariance: PoseMatrix  # of odometry from its newest submap's first keyframe to its newest keyframe
    up_epoch: int  # of its newest keyframe
    is_odom_level: bool = True  # that epoch is its first
    levelled_epoch: int | None = None  # of its newest keyframe with an `up`
    has_unsolved: bool = False  # its newest submap has fixes or loops that no solve has used yet
    waiting: list[Loop] = Field(default_factory=list)  # loops that end in it, and wait for others to agree
    beyond_drift: list[Loop] = Field(default_factory=list)  # the same, for those outside the detector's gate
    drift_scales: list[float] = Field(default_factory=list)  # what its newest long loops showed
    problems: list[Problem] | None = None  # what its map showed, once that has been judged
    is_good: bool | None = None  # None until it has ended and been judged
    is_distrusted: bool = False  # it is not good, and shares its group with a run that is
    refined_to: int = 0  # refinement has seen its loops that end below this node
    upkept_to: int = 0  # upkeep has seen its nodes below this
    is_closed: bool = False  # upkeep has seen its end
    group_from_odom: Pose | None = None  # as it was when its newest keyframe was pruned

    @property
    def drift_scale(self) -> float:
        """Returns how many times the usual drift it has: equation G11 of docs/estimator.md."""
        squares = [1.0, *(scale**2 for scale in self.drift_scales)]
        return max(math.sqrt(sum(squares) / len(squares)), 1.0)


class RunGroup(GraphRecord):
    """Holds the frame that runs share once loops have joined them. It is named after its earliest run."""

    name: str
    first_node: int
    anchor: int  # the submap that fixes the frame
    anchor_from_first: Pose  # to the group's first keyframe, which may be gone
    is_georeferenced: bool = False
    has_altitude: bool = False  # one of its fixes has
    added: int = 0  # submaps since it was last solved whole


class GnssState(GraphRecord):
    """Holds what the choice of fixes remembers."""

    origin: Georeference | None = None  # the first fix that was used
    outliers: int = 0  # fixes that were taken for multipath
    too_uncertain: int = 0  # fixes whose sigma is too large to be of use
    altitude: float = 0.0  # the last one known
    newest_stamp: dict[str, int] = Field(default_factory=dict)  # by run
    newest_altitude_stamp: dict[str, int] = Field(default_factory=dict)  # by run, among the fixes with an altitude
    residuals: dict[str, list[list[float]]] = Field(default_factory=dict)  # by run: the newest, in metres


class GraphHead(GraphRecord):
    """Holds what belongs to no one submap or run."""

    groups: dict[str, RunGroup] = Field(default_factory=dict)
    gnss: GnssState = Field(default_factory=GnssState)
    vetoes: list[str] = Field(default_factory=list)
    squared_residuals: list[float] = Field(default_factory=list)  # of the newest loops against the graph
    solver_failures: int = 0
    settled_to: int = 0  # a final solve has covered the nodes below this
    is_settled: bool = True  # nothing has changed since

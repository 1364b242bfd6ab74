"""The robot-centred filter: its state, its propagation and its map are in the frame that the robot had a scan ago."""

from collections import deque

import numpy as np

from loopline_odometry.filter.iekf import Update
from loopline_odometry.filter.prediction import Prediction
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.filter.tracker import Aid, Aided, TrackedScan, Tracker, has_slid
from loopline_odometry.imu.buffer import NO_IMU, ImuBuffer, ImuInterval
from loopline_odometry.initialization.start import TrackedStretch
from loopline_odometry.local_map.interface import LinearSystem, LocalMap, SearchWidth
from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_odometry.variants.solvers.keyframe_mapping import KeyframeMapping
from loopline_odometry.variants.solvers.robot_frame import belief_in, composed, placed_in, state_in, tracked_in
from loopline_odometry.variants.solvers.thresholds import ROBOT_CENTRED
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, nearest_rotation
from loopline_shared.messages import Scan


class RecentScans:
    """A local map of the last scan, or the last few if they are sparse. It is built anew in each frame of the robot."""

    def __init__(self, features: LocalMap) -> None:
        self._features = features
        self._scans: deque[tuple[Sweep, PlacedSweep]] = deque(maxlen=ROBOT_CENTRED.most_scans)

    def clear(self) -> None:
        self._scans.clear()

    def prepare(self, scan: Scan, kept: Array) -> Sweep:
        return self._features.prepare(scan, kept)

    def set_sweep(self, sweep: Sweep) -> None:
        self._sweep = sweep
        self._features.clear()
        for earlier, placed in self._scans:
            self._features.set_sweep(earlier)
            self._features.insert(placed, 0.0)
        self._features.set_sweep(sweep)

    def linearise(self, poses: Array, search: SearchWidth) -> LinearSystem:
        return self._features.linearise(poses, search)

    def find_moving_surfaces(self, placed: PlacedSweep, up: Array | None) -> float:
        return 0.0  # slow traffic shows only against an older map

    def insert(self, placed: PlacedSweep, odometer: float) -> None:
        self.remember(self._sweep, placed)

    def remember(self, sweep: Sweep, placed: PlacedSweep) -> None:
        self._scans.append((sweep, placed))
        while sum(len(each.points) for each, _ in list(self._scans)[1:]) >= ROBOT_CENTRED.least_points:
            self._scans.popleft()

    def move(self, new_from_old: Array) -> None:
        """Changes the frame, by a 4 x 4 transform."""
        for index, (sweep, placed) in enumerate(list(self._scans)):
            self._scans[index] = sweep, placed_in(new_from_old, placed)


class _AidInWorld:
    """Shows an aid the world's frame, since it keeps vectors from scan to scan."""

    def __init__(self, aid: Aid) -> None:
        self.world_from_robot = np.eye(4)
        self.drift: Array | None = None  # of the last update, as in Aided; it is the whole stretch's and not one step's
        self._aid = aid

    def least_information(self, stamp: int) -> float:
        return self._aid.least_information(stamp)

    def update(
        self, before: State, prediction: Prediction, belief: Belief, free: list[Array], span: tuple[int, int]
    ) -> Aided:
        frame = self.world_from_robot
        state, covariance = belief_in(frame, Belief(prediction.state, prediction.covariance))
        aided = self._aid.update(
            state_in(frame, before),
            prediction._replace(state=state, covariance=covariance),
            belief_in(frame, belief),
            [frame[:3, :3] @ each for each in free],
            span,
        )
        self.drift = aided.drift
        return Aided(belief_in(invert(frame), aided.belief), None, aided.is_sound)


class RobotCentredTracker(Tracker):
    """Goes on from a tracked stretch. Its `belief` is in the robot's frame, and what it gives out is in the world's."""

    def __init__(self, stretch: TrackedStretch, imu: ImuBuffer, features: LocalMap, mapping: KeyframeMapping) -> None:
        """`features` is a local map for its own use."""
        start = stretch.tracker
        self._recent, self._mapping = RecentScans(features), mapping
        super().__init__(self._recent, imu, start.belief, start.stamp, trusts_imu=start.trusts_imu)
        self._aid_in_world = _AidInWorld(start.aid) if start.aid else None
        self.aid = self._aid_in_world
        for each in stretch.tracked:
            if each.tracking != "coasting":
                self._recent.remember(each.sweep, each.placed)
                self._has_map = True
        self._earlier = stretch.tracked[-2:][0].belief.state
        self._world_from_robot = np.eye(4)
        self._compose()

    def step(self, sweep: Sweep) -> TrackedScan:
        tracked = tracked_in(self._world_from_robot, super().step(sweep))
        drift = self._aid_in_world.drift if self._aid_in_world else None
        faint = self._faint_information(tracked.imu if self.trusts_imu else NO_IMU, sweep)
        tracked, correction = self._mapping.add(tracked, drift, faint)
        self._world_from_robot = correction @ self._world_from_robot
        self._compose()
        return tracked

    def state_at(self, imu_stamp: int) -> State | None:
        state = super().state_at(imu_stamp)
        return state and state_in(self._world_from_robot, state)

    def _update(self, prediction: Prediction, sweep: Sweep) -> Update:
        update = self.estimator.update(prediction, self._map, self._faint_information(prediction.imu, sweep))
        variability = ROBOT_CENTRED.score_variability if prediction.imu.is_complete else update.system.score_variability
        return update._replace(system=update.system._replace(score_variability=variability))

    def _recover(self, first: Update, sweep: Sweep, seconds: float) -> Update:
        """Keeps the IMU's motion along a free direction, where one scan's paint also fits the next dash."""
        best = super()._recover(first, sweep, seconds)
        return first if first.prediction.imu.is_complete and has_slid(first, best) else best

    def _faint_information(self, imu: ImuInterval, sweep: Sweep) -> float:
        """Gives the 1/m2 below which a free direction is left to the IMU. Two bare scans fit best standing still."""
        return max(self._least_information(sweep), ROBOT_CENTRED.faint_information if imu.is_complete else 0.0)

    def _compose(self) -> None:
        """Adds the step to the pose in the world, and makes its end the frame of the next."""
        self.belief, old_from_new = composed(self.belief)
        new_from_old = invert(old_from_new)
        self._earlier = state_in(new_from_old, self._earlier)
        self._recent.move(new_from_old)
        self._world_from_robot = self._world_from_robot @ old_from_new
        self._world_from_robot[:3, :3] = nearest_rotation(self._world_from_robot[:3, :3])
        if self._aid_in_world:
            self._aid_in_world.world_from_robot = self._world_from_robot

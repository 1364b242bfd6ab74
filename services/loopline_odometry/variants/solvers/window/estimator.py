"""Chooses the window's keyframes, smooths them, and moves the map with them.

The filter tracks the scans between keyframes, and gives each keyframe its first guess. Its updates are no factors of
the window, whose newest state and covariance replace the filter's at every keyframe.
"""

import math

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.iekf import Filter, Update
from loopline_odometry.filter.prediction import Prediction
from loopline_odometry.filter.process_noise import AdaptiveNoise
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.filter.thresholds import UPDATE
from loopline_odometry.local_map.intensity import IntensityPlaneMap
from loopline_odometry.local_map.interface import LocalMap, SearchWidth
from loopline_odometry.variants.features.primitives import PrimitiveMap
from loopline_odometry.variants.solvers.thresholds import WINDOW
from loopline_odometry.variants.solvers.window.keyframe import WindowKeyframe, metres_of
from loopline_odometry.variants.solvers.window.preintegration import Preintegration
from loopline_odometry.variants.solvers.window.solver import marginalised, solve
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import separation

_CONVERGED = SearchWidth(0.0, 0.0, rematch=False)


class SlidingWindow(Filter):
    """Smooths the newest `size` keyframes. Without an IMU it is the filter.

    Only a PrimitiveMap can match a sweep again and move it. With any other, a keyframe's factors stay as first made.
    """

    def __init__(self, size: int, *, relinearises: bool = True, marginalises: bool = True) -> None:
        self.keyframes: list[WindowKeyframe] = []  # the oldest first
        self._size, self._relinearises, self._marginalises = size, relinearises, marginalises
        self._map: PrimitiveMap | None = None
        self._imu: Preintegration | None = None  # since the newest keyframe
        self._adaptive_noise = AdaptiveNoise()
        self._has_aid = False
        self._prior = Belief(State(), np.zeros((s.SIZE, s.SIZE)))  # of the oldest keyframe, before its own factors
        self._first_covariance = self._newest_covariance = self._prior.covariance

    def reset(self) -> None:
        if self._map:
            self._map.settle_all()
        self.keyframes, self._imu, self._adaptive_noise = [], None, AdaptiveNoise()

    def update(self, prediction: Prediction, local_map: LocalMap, least_information: float = 0.0) -> Update:
        self._has_aid = least_information > 0
        return super().update(prediction, local_map, least_information)

    def accept(self, update: Update, seconds: float, local_map: LocalMap) -> Belief:
        prediction = update.prediction
        if self._is_left_to_the_filter(update, local_map):
            self.reset()
            return update.belief
        self._imu = self._imu and self._imu.extended(prediction.imu, seconds, self._adaptive_noise)
        self._adaptive_noise = self._adaptive_noise.after(prediction.state, update.belief.state, prediction.imu)
        if not self._is_keyframe(update.belief.state):
            return update.belief
        search = self._add(update, local_map)
        if len(self.keyframes) > self._size:
            self._remove_oldest()
        belief = self.smooth(search)
        self._imu, self._newest_covariance = Preintegration.starting_at(belief), belief.covariance
        return belief

    def smooth(self, search: SearchWidth) -> Belief:
        """Iterates from a search width for the newest keyframe, moves the map, and gives that keyframe's belief."""
        for _ in range(WINDOW.most_iterations):
            self._refresh_factors(search)
            step = solve(self._prior, self.keyframes, measured=self.keyframes)
            moved = 0.0
            for keyframe, error in zip(self.keyframes, step.errors, strict=True):
                moved = max(moved, metres_of(keyframe.jacobian @ error))
                keyframe.correct(error)
            width = search.translation + UPDATE.typical_range * search.rotation
            if moved < UPDATE.converged_step and width < UPDATE.converged_width:
                break
            search = SearchWidth(search.translation / WINDOW.narrowing, search.rotation / WINDOW.narrowing, False)
        if self._map:
            self._map.place_window([each.poses for each in self.keyframes])
        return Belief(self.keyframes[-1].state, step.covariance)

    def _is_left_to_the_filter(self, update: Update, local_map: LocalMap) -> bool:
        """The window has no factors for constant velocity, nor for wheels or intensity along a degenerate direction."""
        has_other_sensor = self._has_aid or isinstance(local_map, IntensityPlaneMap)
        is_aided = len(update.belief.covariance) > s.SIZE or (has_other_sensor and update.system.degenerate_directions)
        return bool(is_aided) or not update.prediction.imu.is_complete

    def _is_keyframe(self, state: State) -> bool:
        if self._imu is None or self._imu.seconds > WINDOW.keyframe_seconds:
            return True
        metres, radians = separation(self.keyframes[-1].state.world_from_lidar, state.world_from_lidar)
        return metres > WINDOW.keyframe_distance or radians > WINDOW.keyframe_angle

    def _add(self, update: Update, local_map: LocalMap) -> SearchWidth:
        """Makes the map's present sweep the newest keyframe, and gives how far from its matches it may be."""
        keyframe = WindowKeyframe(update, self._imu)
        if self._imu is None:
            self._prior = Belief(update.prediction.state, update.prediction.covariance)
            self._first_covariance = covariance = self._prior.covariance
        else:
            factor = self._imu.linearised_at(self.keyframes[-1].state)
            covariance = factor.jacobian @ self._newest_covariance @ factor.jacobian.T + factor.noise
        search = _search_width(keyframe.jacobian @ covariance @ keyframe.jacobian.T)
        geometry = local_map.planes if isinstance(local_map, IntensityPlaneMap) else local_map
        self._map = geometry if isinstance(geometry, PrimitiveMap) else None
        if self._map:
            keyframe.set_factors(self._map.add_to_window(keyframe.poses, search), list(self.keyframes))
        else:
            keyframe.set_fixed_factors(local_map.linearise(keyframe.poses, _CONVERGED).augmented)
        self.keyframes.append(keyframe)
        return search

    def _remove_oldest(self) -> None:
        oldest, second = self.keyframes.pop(0), self.keyframes[0]
        if self._marginalises:
            self._prior = marginalised(self._prior, oldest, second)
        else:
            self._prior = Belief(second.state, self._first_covariance)
        oldest.forget_factors()
        if self._map:
            self._map.settle_oldest()

    def _refresh_factors(self, search: SearchWidth) -> None:
        """Matches the keyframe again that has moved most, if that is far, and linearises all that have moved."""
        if self._map is None:
            return
        newest = self.keyframes[-1]
        candidates = self.keyframes if self._relinearises else [newest]
        farthest = max(candidates, key=lambda each: each.moved_since_match)
        is_far = farthest.moved_since_match > WINDOW.rematch_step
        if is_far:
            index = self.keyframes.index(farthest)
            poses = [each.poses for each in self.keyframes[: index + 1]]
            factors = self._map.match_again(poses, search if farthest is newest else _CONVERGED)
            farthest.set_factors(factors, self.keyframes[:index])
        for keyframe in candidates[:-1]:
            if (is_far and keyframe is farthest) or keyframe.moved_since_linearisation > WINDOW.relinearise_step:
                keyframe.linearise(_CONVERGED)
        newest.linearise(search)


def _search_width(covariance: Array) -> SearchWidth:
    """Makes the search as wide as the sweep parameters, of this covariance, are uncertain."""
    rotation, translation = (math.sqrt(each) for each in np.abs(covariance.diagonal()[:6]).reshape(2, 3).mean(axis=1))
    return SearchWidth(min(translation, UPDATE.widest_translation), min(rotation, UPDATE.widest_rotation), rematch=True)

"""Says what a localizing run tells the server: each keyframe's placement, and the stretches that it was lost for."""

import math

from loopline_odometry.estimate import Estimate, Motion
from loopline_odometry.localization.localizer import MapLocalizer
from loopline_odometry.localization.thresholds import STATUS
from loopline_odometry.uplink.keyframes import KeyframeMaker
from loopline_shared.messages import Keyframe, OnBoardPlacement, Problem


class LocalizationReport:
    """Passes one input's estimates to the localizer, and makes keyframes that have a cloud only where it is needed."""

    def __init__(self, localizer: MapLocalizer) -> None:
        self._localizer = localizer
        self._placement = OnBoardPlacement()  # of the newest scan
        self._problems: list[Problem] = []
        self._lost: tuple[Motion, Motion, float] | None = None  # its first and last scan, and the metres between
        self._has_run_been_localized = False

    def add(self, estimate: Estimate, keyframes: KeyframeMaker) -> list[Keyframe]:
        self._localizer.add(estimate)
        map_from_odom, change = self._localizer.map_from_odom, self._localizer.watch.take_change()
        placement = OnBoardPlacement(map_from_odom=map_from_odom, is_localized=self._localizer.is_localized)
        # The server blends a correction over its keyframe's scans, which must not happen across a loss or a find.
        has_switched = placement.is_localized != self._placement.is_localized
        before = self.flush(keyframes) if has_switched else None
        self._placement = placement
        self._note(estimate.motion)
        keyframe = keyframes.add(estimate, is_due=has_switched or change is not None, with_cloud=change is not None)
        placed = keyframe and keyframe.model_copy(update={"placement": placement.model_copy(update={"change": change})})
        return [each for each in (before, placed) if each]

    def flush(self, keyframes: KeyframeMaker) -> Keyframe | None:
        """Makes a keyframe of the newest scan, unless it already is one."""
        keyframe = keyframes.flush(with_cloud=False)
        return keyframe and keyframe.model_copy(update={"placement": self._placement})

    def end_run(self) -> list[Problem]:
        """Gives the run's lost stretches. The server itself reports a run that was never found."""
        if self._has_run_been_localized:
            self._end_stretch()
        problems = self._problems
        self._problems, self._lost, self._has_run_been_localized = [], None, False
        self._placement = OnBoardPlacement()
        return problems

    def _note(self, motion: Motion) -> None:
        if self._placement.is_localized:
            # A short stretch before a find is placed by that find, as well as dead reckoning after one would be.
            if self._lost and self._lost[2] > STATUS.most_unmatched:
                self._end_stretch()
            self._lost, self._has_run_been_localized = None, True
            return
        first, last, metres = self._lost or (motion, motion, 0.0)
        self._lost = first, motion, metres + math.dist(last.odom_from_lidar[:3, 3], motion.odom_from_lidar[:3, 3])

    def _end_stretch(self) -> None:
        if self._lost is None:
            return
        first, last, _ = self._lost
        start = first.stamp if len(self._problems) < STATUS.most_problems else self._problems.pop().start
        message = (
            "the robot was not localized here, so these poses are dead reckoning; "
            "it was off the map, or the place has changed and needs mapping again"
        )
        self._problems.append(Problem(code="not_localized", message=message, start=start, end=last.stamp))

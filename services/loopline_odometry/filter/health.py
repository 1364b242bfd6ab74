"""Watches the tracking for signs that its poses are wrong. docs/verdict.md lists the problems."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from loopline_odometry.filter.thresholds import HEALTH
from loopline_odometry.filter.tracker import TrackedScan
from loopline_shared.geometry.stretches import Stretch, extended
from loopline_shared.geometry.time import to_seconds
from loopline_shared.messages import Problem

_MESSAGES = {
    "degenerate": (
        "the scene left a direction free for too long, as a bare corridor, wall or field does, so the position drifted "
        "along it; keep corners or objects in view, or use a scanner with a wider field or a longer range"
    ),
    "no_fit": (
        "the scans were empty or fitted nowhere, and the position may be off by {:.1f} m or more; look for a covered "
        "sensor, dust or lost messages"
    ),
    "imu_disagrees": (
        "the accelerometer and the LiDAR disagree by up to {:.1f} m/s2, so what the LiDAR saw was moving, as in a "
        "lift, a vehicle or dense traffic, or tracking slipped; cut this stretch out, and map the parts on their own"
    ),
    "poor_fit": (
        "for seconds on end the scans did not lie on the map in one direction, so the motion along it may be wrong; "
        "start more slowly or among more objects, or add an IMU"
    ),
    "moving_scene": (
        "near surfaces and the background moved against each other, and the pose may have followed the traffic; "
        "an IMU tells them apart"
    ),
    "implausible_motion": (
        "the pose jumps by up to {:.1f} m from one scan to the next, which no rig does; check that the scans are in "
        "order, in the sensor's frame and rightly timed"
    ),
    "tracking_lost": (
        "tracking was lost and began again, so the poses before and after may not fit together; move more gently "
        "here, or add an IMU"
    ),
}


class _LastScan(NamedTuple):
    """The motion that the next step is compared with."""

    stamp: int
    position: list[float]  # 3, metres in the world
    velocity: list[float] | None  # 3, m/s over the step that led there


@dataclass
class _LooseStretch:
    """The scans since the map last constrained the position."""

    since: int | None = None
    metres: float = 0.0
    scans: float = 0.0  # in a row over the limit, each weighted by how far its sigma is over it
    has_coasted: bool = False


class TrackingHealth:
    """Collects the stretches of one input that cannot be trusted."""

    def __init__(self) -> None:
        self._stretches: dict[str, list[Stretch]] = defaultdict(list)  # by problem code
        self._scans = self._checked_steps = 0
        self._jumps = 0
        self._travel = 0.0  # metres
        self._newest_stamp = 0
        self._last_fit_stamp = 0
        self.forget_motion()

    def forget_motion(self) -> None:
        """Starts every check afresh, since the estimator's world frame has changed."""
        self._last: _LastScan | None = None
        self._fits_in_a_row = 0
        self._degenerate_seconds = 0.0
        self._degenerate_since = 0
        self._offset_scans = 0
        self._offset_since = 0
        self._running_fit = HEALTH.first_fit
        self._poor_fit_since: int | None = None
        self._loose = _LooseStretch()

    def watch(self, tracked: TrackedScan) -> None:
        metres = self._check_step(tracked)
        self._travel += metres
        self._check_sigma(tracked, metres)
        self._check_degeneracy(tracked)
        self._check_background(tracked)
        self._check_fit(tracked)
        self._scans += 1
        self._newest_stamp = tracked.sweep.stamp
        if tracked.tracking == "coasting":
            self._fits_in_a_row = 0
        else:
            self._fits_in_a_row += 1
            self._last_fit_stamp = tracked.sweep.stamp

    def note_disagreements(self, disagreements: list[Stretch]) -> None:
        """Moves the stretches in which the accelerometer and the LiDAR disagree out of the list."""
        while disagreements:
            self._note("imu_disagrees", disagreements.pop())

    def note_loss(self) -> None:
        self._note("tracking_lost", Stretch(self._last_fit_stamp, self._newest_stamp, 0.0))
        self.forget_motion()

    @property
    def problems(self) -> list[Problem]:
        # Scans that coast show no jump, so scans that fit nowhere must not make the jumps look rare.
        jumps_throughout = self._jumps > HEALTH.failing_jumps * max(self._checked_steps, self._scans / 2)
        return [
            Problem(
                code=code,
                message=_MESSAGES[code].format(stretch.worst),
                start=stretch.start,
                end=stretch.end,
                is_fatal=jumps_throughout and code == "implausible_motion",
            )
            for code, stretches in self._stretches.items()
            for stretch in stretches
        ]

    def _check_step(self, tracked: TrackedScan) -> float:
        """Looks for a jump, and gives the step's length in metres."""
        stamp, position, last = tracked.sweep.stamp, tracked.world_from_lidar[:3, 3].tolist(), self._last
        if last is None or stamp <= last.stamp:
            self._last = _LastScan(stamp, position, None)
            return 0.0
        seconds = to_seconds(stamp - last.stamp)
        velocity = [(new - old) / seconds for new, old in zip(position, last.position, strict=True)]
        # The first fits after coasting take back what coasting got wrong, which the sigma has accounted for.
        if last.velocity is not None and self._fits_in_a_row > HEALTH.settling_scans:
            self._checked_steps += 1
            jump = math.dist(velocity, last.velocity) * seconds
            if jump >= max(self._scaled(HEALTH.jump), HEALTH.hardest_acceleration * seconds**2):
                if tracked.imu.forces is None and _skips_scans(velocity, last.velocity):
                    velocity = last.velocity
                else:
                    self._jumps += 1
                    self._note("implausible_motion", Stretch(last.stamp, stamp, jump))
        self._last = _LastScan(stamp, position, velocity)
        return math.dist(position, last.position)

    def _check_sigma(self, tracked: TrackedScan, metres: float) -> None:
        sigma = tracked.position_sigma
        if sigma < HEALTH.constrained_sigma or (tracked.tracking == "good" and self._loose.since is None):
            self._loose = _LooseStretch()
            return
        if self._loose.since is None:
            self._loose.since = tracked.sweep.stamp
        self._loose.metres += metres
        self._loose.has_coasted |= tracked.tracking == "coasting"
        allowed = self._scaled(HEALTH.loose_sigma) + HEALTH.drift_share * self._loose.metres
        is_loose = tracked.tracking != "good" and sigma / allowed > 1
        self._loose.scans = self._loose.scans + sigma / allowed if is_loose else 0.0
        if self._loose.scans > HEALTH.loose_scans:
            stretch = Stretch(self._loose.since, tracked.sweep.stamp, sigma)
            self._note("no_fit" if self._loose.has_coasted else "degenerate", stretch)

    def _check_degeneracy(self, tracked: TrackedScan) -> None:
        """Goes by time, because a few planes that are fitted across corners keep the filter's sigma small."""
        is_held = tracked.is_aided or (tracked.system is not None and tracked.system.has_intensity)
        is_degenerate = tracked.tracking != "good" and not is_held
        if not self._degenerate_seconds:
            self._degenerate_since = tracked.sweep.stamp
        change = min(tracked.seconds, HEALTH.longest_scan) * (1 if is_degenerate else -HEALTH.degeneracy_decay)
        self._degenerate_seconds = min(max(self._degenerate_seconds + change, 0.0), HEALTH.long_degeneracy)
        if is_degenerate and self._degenerate_seconds == HEALTH.long_degeneracy and tracked.tracking != "coasting":
            self._note("degenerate", Stretch(self._degenerate_since, tracked.sweep.stamp, 0.0))

    def _check_background(self, tracked: TrackedScan) -> None:
        if tracked.background_offset < HEALTH.background_offset:
            self._offset_scans = 0
            return
        if not self._offset_scans:
            self._offset_since = tracked.sweep.stamp
        self._offset_scans += 1
        if self._offset_scans >= (HEALTH.offset_scans if tracked.imu.forces is None else HEALTH.offset_scans_with_imu):
            self._note("moving_scene", Stretch(self._offset_since, tracked.sweep.stamp, 0.0))

    def _check_fit(self, tracked: TrackedScan) -> None:
        if tracked.system is None:
            return
        self._running_fit += HEALTH.fit_smoothing * (tracked.worst_fit - self._running_fit)
        is_sound = min(tracked.worst_fit, self._running_fit) > HEALTH.poor_fit + HEALTH.poor_fit_margin
        if self._poor_fit_since is None or is_sound:
            self._poor_fit_since = tracked.sweep.stamp
        if self._running_fit < HEALTH.poor_fit:
            self._note("poor_fit", Stretch(self._poor_fit_since, tracked.sweep.stamp, 0.0))

    def _scaled(self, metres: float) -> float:
        """Widens a limit with the distance travelled, since an error that spoils a room goes unnoticed on a road."""
        return metres * min(max(self._travel / HEALTH.room_travel, 1.0), HEALTH.road_factor)

    def _note(self, code: str, stretch: Stretch) -> None:
        self._stretches[code] = extended(self._stretches[code], stretch)


def _skips_scans(velocity: list[float], last_velocity: list[float]) -> bool:
    """Says whether a step only goes farther the same way, as when scans are missing and the times were made up."""
    speed, last_speed = math.hypot(*velocity), math.hypot(*last_velocity)
    is_same_way = np.dot(velocity, last_velocity) > HEALTH.same_direction * speed * last_speed
    return bool(is_same_way and last_speed < speed < HEALTH.most_missing * last_speed)

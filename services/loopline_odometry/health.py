"""Watches the tracking for signs that its poses are wrong."""

import math
from collections import defaultdict

from loopline_odometry.filter.tracker import TrackedScan
from loopline_shared.arrays import Array
from loopline_shared.geometry.stretches import Stretch, extended
from loopline_shared.geometry.time import to_seconds
from loopline_shared.messages import Problem

_HELD_SIGMA = 0.04  # metres of position sigma, up to which the scene holds the pose
_LOOSE_SIGMA = 0.1  # metres, from which it is in doubt
_LOOSE_SHARE = 0.005  # of the way since it was last held, which is ordinary drift and comes on top
_LOOSE_SCANS = 8.0  # in a row at that sigma, or fewer at a larger one; the next scan takes one loose pose back
_LONG_FREE = 4.5  # seconds with a direction that nothing holds, in which a cheap IMU drifts by decimetres
_RECOVERY = 0.3  # of a second of that, which each second with all directions held takes back
_LONGEST_SCAN = 0.2  # seconds; scans that are farther apart were picked, and each says little of the time between
_JUMP = 0.25  # metres by which a step differs from the one before, beyond any noise
_HARDEST_ACCELERATION = 25.0  # m/s2; a racing drone reaches it, and no car or hand does for a whole scan
_ROOM, _ROAD_FACTOR = 10.0, 3.0  # metres of travel beyond which those two limits grow with it, and by how much
_SETTLING = 2  # scans after a start in which the first guess at the velocity is still being corrected
_SAME_WAY, _MOST_MISSING = 0.85, 10  # a long step within this cosine of the last, and this many times as long
_SHIFTED = 1.3  # sigmas by which the background misses its planes in one direction; real streets reach half of it
_SHIFTED_SCANS = 5  # in a row that show it
_SHIFTED_SCANS_WITH_IMU = 30  # longer than traffic that the IMU has outvoted takes to pass into the background
_POOR_FIT = 0.6  # of matched points on their planes in the worst direction; real recordings keep to about 0.75
_FIT_SMOOTHING, _USUAL_FIT = 0.06, 0.8  # the newest scan's weight, and where the running fit starts
_WILD_SHARE = 0.1  # of all scans that jump, from which the result has failed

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


class TrackingHealth:
    """Collects the stretches of one input that cannot be trusted."""

    def __init__(self) -> None:
        self._stretches: dict[str, list[Stretch]] = defaultdict(list)  # by code
        self._scans = self._jumps = self._last_fit = self._newest = 0
        self._travel = 0.0
        self.forget_motion()

    def forget_motion(self) -> None:
        """When the estimator's world frame changes."""
        self._previous: tuple[int, Array, Array | None] | None = None  # stamp, position and velocity
        self._loose_since: int | None = None
        self._loose_metres, self._excess, self._has_coasted = 0.0, 0.0, False
        self._shifted_since: int | None = None
        self._fit, self._free_seconds, self._free_since = _USUAL_FIT, 0.0, 0
        self._fit_since: int | None = None
        self._shifted_scans = self._fits_in_a_row = 0

    def watch(self, tracked: TrackedScan) -> None:
        stamp, position, velocity, metres = tracked.sweep.stamp, tracked.world_from_lidar[:3, 3], None, 0.0
        if self._previous and stamp > self._previous[0]:
            before, step, last_velocity = self._previous[0], position - self._previous[1], self._previous[2]
            seconds, metres = to_seconds(stamp - before), math.hypot(*step)
            velocity = step / seconds
            # The first fit after coasting takes back what coasting got wrong, which the sigma has accounted for.
            if last_velocity is not None and self._fits_in_a_row > _SETTLING:
                velocity = self._check_jump(before, tracked, last_velocity, velocity)
        self._travel += metres
        self._check_sigma(tracked, metres)
        self._check_degeneracy(tracked)
        self._check_background(tracked)
        self._check_fit(tracked)
        self._previous, self._newest = (stamp, position, velocity), stamp
        self._scans += 1
        self._fits_in_a_row = 0 if tracked.tracking == "coasting" else self._fits_in_a_row + 1
        self._last_fit = self._last_fit if tracked.tracking == "coasting" else stamp

    def note_disagreements(self, disagreements: list[Stretch]) -> None:
        """Takes them out of the list."""
        while disagreements:
            self._note("imu_disagrees", disagreements.pop())

    def note_loss(self) -> None:
        self._note("tracking_lost", Stretch(self._last_fit, self._newest, 0.0))
        self.forget_motion()

    @property
    def problems(self) -> list[Problem]:
        is_wild = self._jumps > _WILD_SHARE * self._scans
        return [
            Problem(
                code=code,
                message=_MESSAGES[code].format(stretch.worst),
                start=stretch.start,
                end=stretch.end,
                is_fatal=is_wild and code == "implausible_motion",
            )
            for code, stretches in self._stretches.items()
            for stretch in stretches
        ]

    def _check_jump(self, before: int, tracked: TrackedScan, last_velocity: Array, velocity: Array) -> Array:
        """Gives the velocity that the next step is compared with."""
        seconds = to_seconds(tracked.sweep.stamp - before)
        jump = math.dist(velocity, last_velocity) * seconds
        if jump < max(self._scaled(_JUMP), _HARDEST_ACCELERATION * seconds**2):
            return velocity
        speed, last_speed = math.hypot(*velocity), math.hypot(*last_velocity)
        goes_on = velocity @ last_velocity > _SAME_WAY * speed * last_speed and speed < _MOST_MISSING * last_speed
        if goes_on and speed > last_speed and tracked.readings.forces is None:
            return last_velocity  # scans are missing from a folder whose times were made up
        self._jumps += 1
        self._note("implausible_motion", Stretch(before, tracked.sweep.stamp, jump))
        return velocity

    def _check_degeneracy(self, tracked: TrackedScan) -> None:
        """By time, because a few planes that are fitted across corners keep the filter's sigma small."""
        is_free = tracked.tracking != "good" and not (tracked.system and tracked.system.has_intensity)
        if not self._free_seconds:
            self._free_since = tracked.sweep.stamp
        seconds = min(tracked.seconds, _LONGEST_SCAN) * (1 if is_free else -_RECOVERY)
        self._free_seconds = min(max(self._free_seconds + seconds, 0.0), _LONG_FREE)
        if is_free and self._free_seconds == _LONG_FREE and tracked.tracking != "coasting":
            self._note("degenerate", Stretch(self._free_since, tracked.sweep.stamp, 0.0))

    def _check_background(self, tracked: TrackedScan) -> None:
        if tracked.background_shift < _SHIFTED:
            self._shifted_since = None
            return
        self._shifted_since = tracked.sweep.stamp if self._shifted_since is None else self._shifted_since
        self._shifted_scans = 1 if self._shifted_since == tracked.sweep.stamp else self._shifted_scans + 1
        if self._shifted_scans >= (_SHIFTED_SCANS if tracked.readings.forces is None else _SHIFTED_SCANS_WITH_IMU):
            self._note("moving_scene", Stretch(self._shifted_since, tracked.sweep.stamp, 0.0))

    def _check_fit(self, tracked: TrackedScan) -> None:
        if tracked.system is None:
            return
        self._fit += _FIT_SMOOTHING * (tracked.fit - self._fit)
        if self._fit_since is None or min(tracked.fit, self._fit) > _POOR_FIT + 0.1:
            self._fit_since = tracked.sweep.stamp
        if self._fit < _POOR_FIT:
            self._note("poor_fit", Stretch(self._fit_since, tracked.sweep.stamp, 0.0))

    def _check_sigma(self, tracked: TrackedScan, metres: float) -> None:
        sigma = tracked.position_sigma
        if sigma < _HELD_SIGMA or (tracked.tracking == "good" and self._loose_since is None):
            self._loose_since, self._loose_metres, self._excess, self._has_coasted = None, 0.0, 0.0, False
            return
        self._loose_since = tracked.sweep.stamp if self._loose_since is None else self._loose_since
        self._loose_metres += metres
        self._has_coasted |= tracked.tracking == "coasting"
        allowed = self._scaled(_LOOSE_SIGMA) + _LOOSE_SHARE * self._loose_metres
        excess = sigma / allowed if tracked.tracking != "good" else 0.0
        self._excess = self._excess + excess if excess > 1 else 0.0
        if self._excess > _LOOSE_SCANS:
            stretch = Stretch(self._loose_since, tracked.sweep.stamp, sigma)
            self._note("no_fit" if self._has_coasted else "degenerate", stretch)

    def _scaled(self, metres: float) -> float:
        """An error that spoils a room goes unnoticed on a road."""
        return metres * min(max(self._travel / _ROOM, 1.0), _ROAD_FACTOR)

    def _note(self, code: str, stretch: Stretch) -> None:
        self._stretches[code] = extended(self._stretches[code], stretch)

"""Odometry for a recording that nobody waits on: it holds its first poses back, and may track them again."""

import math

import numpy as np

from loopline_odometry.estimate import Estimate, Motion
from loopline_odometry.imu_model import ImuModel
from loopline_odometry.imu_supervisor import WRONG_ANGLE
from loopline_odometry.levelling import patches_of, up_by_scene, usual_lidar_z
from loopline_odometry.odometry import Findings, Odometry
from loopline_odometry.sweep import Sweep
from loopline_shared.arrays import Array
from loopline_shared.clock import to_seconds
from loopline_shared.geometry import UP, make_pose, rotation_between, separation
from loopline_shared.messages import Imu, Problem, Rig, Scan
from loopline_shared.scene_vertical import find_vertical, has_sky_towards
from loopline_shared.settings import OdometrySettings

_OPENING_SECONDS = 20.0  # of motion, which mostly hold a turn and a change of speed
_MOVING = 0.2  # m/s
_MOST_POINTS = 3_000_000  # held in all, which is 130 MB, and a minute of a rig at rest
_MOST_ATTEMPTS = 5
_SWEEP_OFFSET = 0.12  # seconds of clock offset that the wrong timing of a sweep can pass for
_LEVEL = math.radians(0.5)  # of tilt that is left to the graph, so that sound input gives the same poses as live
_LEANING = math.radians(2.5)  # between the accelerometer's up and the scene's, beyond the error of either
_CONTRADICTION = math.radians(15)  # the same, beyond any slope of the ground


class Hindsight:
    """Tracks the opening of an input again whenever it shows that the IMU or the scans were misread.

    After the opening it only passes its input on.
    """

    def __init__(self, settings: OdometrySettings, rig: Rig) -> None:
        self._settings, self._rig = settings, rig
        self._inputs: list[Imu | Sweep] | None = []  # None once the opening is over
        self._attempts, self._points, self._moving_seconds = 0, 0, 0.0
        self._attempt(Findings.assumed(rig))

    def add_imu(self, imu: Imu) -> None:
        self._odometry.add_imu(imu)
        if self._inputs is not None:
            self._inputs.append(imu)

    def add_scan(self, scan: Scan) -> list[Estimate]:
        if self._inputs is None:
            return self._odometry.add_scan(scan)
        before, sweep = self.latest, self._odometry.prepare(scan)
        self._inputs.append(sweep)
        self._feed(sweep)
        self._revise(is_last_chance=False)
        self._points += max(len(sweep.points), 1000)  # so that empty scans end it too
        if before and self.latest and math.hypot(*self.latest.velocity) > _MOVING:
            self._moving_seconds += to_seconds(self.latest.stamp - before.stamp)
        is_over = self._moving_seconds > _OPENING_SECONDS or self._points > _MOST_POINTS
        return self._end_opening(has_input_ended=False) if is_over else []

    def finish(self) -> list[Estimate]:
        return self._odometry.finish() if self._inputs is None else self._end_opening(has_input_ended=True)

    def newest_motion(self) -> Motion | None:
        return self._odometry.newest_motion()

    @property
    def latest(self) -> Motion | None:
        return self._odometry.latest

    @property
    def warnings(self) -> dict[str, str]:
        """None during the opening, since another attempt may take them back."""
        return self._odometry.warnings if self._inputs is None else {}

    @property
    def problems(self) -> list[Problem]:
        return self._odometry.problems

    def _attempt(self, findings: Findings) -> None:
        self._findings = findings
        self._odometry = Odometry(self._settings, self._rig, findings, levels_by_scene=True)
        self._held: list[Estimate] = []
        self._began_deskewed: bool | None = None
        self._was_timing_changed = False
        self._attempts += 1
        for each in self._inputs or ():
            self._feed(each)

    def _feed(self, each: Imu | Sweep) -> None:
        if isinstance(each, Imu):
            return self._odometry.add_imu(each)
        self._held += self._odometry.add_sweep(each)
        if self._held and self._began_deskewed is None:
            self._began_deskewed = self._odometry.timing.is_deskewed
        self._was_timing_changed |= bool(self._held) and self._began_deskewed != self._odometry.timing.is_deskewed
        return None

    def _revise(self, *, is_last_chance: bool) -> bool:
        """Tracks the opening again if it was tracked under what has turned out wrong. Says whether it did."""
        timing = self._odometry.timing
        is_retimed = self._was_timing_changed and (timing.is_decided or is_last_chance)
        if self._attempts >= _MOST_ATTEMPTS or not (is_retimed or self._odometry.supervisor.corrections):
            return False
        model = self._refined_model()
        if is_retimed and abs(model.time_offset) < _SWEEP_OFFSET:
            model = model._replace(time_offset=0.0)
        self._attempt(Findings(model, timing.is_deskewed if timing.is_decided or is_retimed else None))
        return True

    def _refined_model(self) -> ImuModel:
        """While something else was wrong, the filter bent the rotation to suit, so only a corrected one is kept."""
        state, supervisor = self._odometry.calibration, self._odometry.supervisor
        rotation = state.imu_from_lidar[:3, :3] if supervisor.epoch else self._findings.imu.rotation
        return supervisor.model._replace(rotation=rotation, time_offset=state.time_offset)

    def _end_opening(self, *, has_input_ended: bool) -> list[Estimate]:
        while True:
            self._held += self._odometry.finish() if has_input_ended else []
            if not (self._revise(is_last_chance=True) or self._revise_by_scene()):
                break
        held = self._levelled() if self._is_one_run() else self._held
        self._held, self._inputs = [], None
        return held

    def _revise_by_scene(self) -> bool:
        """A rig that drives straight never shows how its IMU is mounted, but the walls and the sky show its tilt."""
        if self._attempts >= _MOST_ATTEMPTS or not self._is_one_run() or (felt := self._up_by_imu()) is None:
            return False
        model, timing, given = self._refined_model(), self._odometry.timing, self._rig.imu_from_lidar
        clouds, poses = self._clouds_and_poses()
        patches = patches_of(clouds, poses)
        seen = find_vertical(patches, usual_lidar_z(poses)) if self._settings.self_calibrate else None
        if seen is None or (angle := math.acos(np.clip(seen @ felt, -1, 1))) < _LEANING:
            return False
        is_as_given = given is not None and separation(make_pose(model.rotation), given)[1] < WRONG_ANGLE
        # Against a measured mounting, or among a room's three axes, only an open sky is evidence enough.
        is_proved = has_sky_towards(patches, seen) and angle > _CONTRADICTION and not has_sky_towards(patches, felt)
        if not is_proved and (is_as_given or angle > math.pi / 4):
            return False
        if is_as_given and angle > math.pi - _LEANING:
            model = model._replace(force_scale=-model.force_scale)
        else:
            to_lidar = poses[len(poses) // 2][:3, :3].T
            model = model._replace(rotation=model.rotation @ rotation_between(to_lidar @ seen, to_lidar @ felt))
        self._attempt(Findings(model, timing.is_deskewed if timing.is_decided else None))
        return True

    def _levelled(self) -> list[Estimate]:
        """The whole opening knows which way is up far better than its first second did."""
        first, up = self._held[0], self._up_by_imu()
        odom_z = first.world_from_lidar[:3, :3] @ first.motion.odom_from_lidar[2, :3]
        if up is not None and up @ odom_z > math.cos(_LEVEL):
            return self._held
        up = up_by_scene(*self._clouds_and_poses()) if up is None else up
        level = make_pose(rotation_between(up @ first.world_from_lidar[:3, :3], UP))
        new_from_odom = level @ np.linalg.inv(first.motion.odom_from_lidar)
        self._odometry.turn_frame(new_from_odom)
        return [each._replace(motion=each.motion.turned(new_from_odom)) for each in self._held]

    def _is_one_run(self) -> bool:
        return sum(each.starts_run for each in self._held) == 1

    def _up_by_imu(self) -> Array | None:
        """In the estimator's world, if the IMU was in use for most of the opening."""
        felt = [each for each in self._held if each.up is not None and each.up_epoch == self._held[-1].up_epoch]
        if 2 * len(felt) < len(self._held):
            return None
        surest = min(felt, key=lambda each: each.up_sigma)
        return surest.world_from_lidar[:3, :3] @ np.asarray(surest.up)

    def _clouds_and_poses(self) -> tuple[list[Array], list[Array]]:
        return [each.points for each in self._held], [each.world_from_lidar for each in self._held]

"""Odometry for a recording that nobody waits on: it holds its first poses back, and may track them again."""

import math

import numpy as np

from loopline_odometry.calibration.prior import Findings
from loopline_odometry.calibration.thresholds import SUPERVISION
from loopline_odometry.estimate import Estimate, Motion
from loopline_odometry.imu.model import ImuModel
from loopline_odometry.initialization.levelling import patches_of, up_by_scene, usual_lidar_z
from loopline_odometry.odometry import OdometryPipeline
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_odometry.thresholds import HINDSIGHT
from loopline_shared.arrays import Array
from loopline_shared.config.settings import OdometrySettings
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_between, separation
from loopline_shared.geometry.time import to_seconds
from loopline_shared.messages import Calibration, Imu, Problem, Rig, Scan, Wheels
from loopline_shared.pointcloud.vertical import find_vertical, has_sky_towards


class Hindsight:
    """Tracks the opening of an input again whenever it shows that the IMU or the scans were misread.

    After the opening it passes its input on, a few scans at a time.
    """

    def __init__(self, settings: OdometrySettings, rig: Rig) -> None:
        self._settings, self._rig = settings, rig
        self._inputs: list[Imu | Wheels | Sweep] | None = []  # None once the opening is over
        self._burst: list[Imu | Wheels | Sweep] = []  # after the opening, what has not been passed on yet
        self._burst_scans = 0
        self._attempts = 0
        self._points = 0
        self._moving_seconds = 0.0
        self._attempt(Findings.assumed(rig))

    def add_imu(self, imu: Imu) -> None:
        self._add_reading(imu)

    def add_wheels(self, wheels: Wheels) -> None:
        self._add_reading(wheels)

    def add_scan(self, scan: Scan) -> list[Estimate]:
        if self._inputs is None:
            with_sample = self._odometry.beams.may_want_sample(within=HINDSIGHT.burst)
            self._burst.append(self._odometry.preprocess(scan, with_sample=with_sample))
            self._burst_scans += 1
            return self._track_burst() if self._burst_scans == HINDSIGHT.burst else []
        before, sweep = self.latest, self._odometry.preprocess(scan)
        self._inputs.append(sweep)
        self._feed(sweep)
        self._revise(is_last_chance=False)
        self._points += max(len(sweep.points), HINDSIGHT.least_points_counted)
        if before and self.latest and math.hypot(*self.latest.velocity) > HINDSIGHT.moving_speed:
            self._moving_seconds += to_seconds(self.latest.stamp - before.stamp)
        is_over = self._moving_seconds > HINDSIGHT.opening_seconds or self._points > HINDSIGHT.most_points
        return self._end_opening(has_input_ended=False) if is_over else []

    def finish(self) -> list[Estimate]:
        if self._inputs is None:
            return self._track_burst() + self._odometry.finish()
        return self._end_opening(has_input_ended=True)

    def newest_motion(self) -> Motion | None:
        return self._odometry.newest_motion()

    @property
    def latest(self) -> Motion | None:
        return self._odometry.latest

    @property
    def warnings(self) -> dict[str, str]:
        """Gives none during the opening, since another attempt may take them back."""
        return self._odometry.warnings if self._inputs is None else {}

    @property
    def problems(self) -> list[Problem]:
        return self._odometry.problems

    @property
    def sensor_calibration(self) -> Calibration:
        return self._odometry.sensor_calibration

    def _add_reading(self, reading: Imu | Wheels) -> None:
        if self._inputs is not None:
            self._inputs.append(reading)
        if self._burst:
            self._burst.append(reading)
        else:
            self._pass_on(reading)

    def _track_burst(self) -> list[Estimate]:
        burst, self._burst, self._burst_scans = self._burst, [], 0
        return [estimate for each in burst for estimate in self._pass_on(each)]

    def _pass_on(self, each: Imu | Wheels | Sweep) -> list[Estimate]:
        if isinstance(each, Sweep):
            return self._odometry.add_sweep(each)
        if isinstance(each, Imu):
            self._odometry.add_imu(each)
        else:
            self._odometry.add_wheels(each)
        return []

    def _attempt(self, findings: Findings) -> None:
        self._findings = findings
        self._odometry = OdometryPipeline(self._settings, self._rig, findings, levels_by_scene=True)
        self._held: list[Estimate] = []
        self._began_deskewed: bool | None = None
        self._was_timing_changed = False
        self._attempts += 1
        for each in self._inputs or ():
            self._feed(each)

    def _feed(self, each: Imu | Wheels | Sweep) -> None:
        self._held += self._pass_on(each)
        if self._held and self._began_deskewed is None:
            self._began_deskewed = self._odometry.timing.is_deskewed
        self._was_timing_changed |= bool(self._held) and self._began_deskewed != self._odometry.timing.is_deskewed

    def _revise(self, *, is_last_chance: bool) -> bool:
        """Tracks the opening again if it was tracked under what has turned out wrong. Says whether it did."""
        timing = self._odometry.timing
        is_retimed = self._was_timing_changed and (timing.is_decided or is_last_chance)
        if self._attempts >= HINDSIGHT.most_attempts or not (is_retimed or self._odometry.supervisor.corrections):
            return False
        model = self._refined_model()
        if is_retimed and abs(model.time_offset) < HINDSIGHT.sweep_offset:
            model = model._replace(time_offset=0.0)
        self._attempt(Findings(model, timing.is_deskewed if timing.is_decided or is_retimed else None))
        return True

    def _refined_model(self) -> ImuModel:
        """Keeps the rotation only if it was corrected, since the filter bent it to suit whatever else was wrong."""
        state, supervisor = self._odometry.calibration, self._odometry.supervisor
        rotation = state.imu_from_lidar[:3, :3] if supervisor.up_epoch else self._findings.imu.rotation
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
        """Corrects the IMU's tilt by the walls and the sky, since driving straight never shows how it is mounted."""
        may_revise = self._settings.self_calibrate and self._attempts < HINDSIGHT.most_attempts
        if not (may_revise and self._is_one_run()) or (by_imu := self._up_by_imu()) is None:
            return False
        model, timing, given = self._refined_model(), self._odometry.timing, self._rig.imu_from_lidar
        clouds, poses = self._clouds_and_poses()
        patches = patches_of(clouds, poses)
        by_scene = find_vertical(patches, usual_lidar_z(poses))
        if by_scene is None or (angle := math.acos(np.clip(by_scene @ by_imu, -1, 1))) < HINDSIGHT.leaning:
            return False
        is_as_given = given is not None and separation(make_pose(model.rotation), given)[1] < SUPERVISION.wrong_rotation
        # Against a measured mounting, or among a room's three axes, only an open sky is evidence enough.
        is_proved = (
            angle > HINDSIGHT.contradiction
            and has_sky_towards(patches, by_scene)
            and not has_sky_towards(patches, by_imu)
        )
        if not is_proved and (is_as_given or angle > HINDSIGHT.other_axis):
            return False
        if is_as_given and angle > math.pi - HINDSIGHT.leaning:
            model = model._replace(force_scale=-model.force_scale)
        else:
            to_lidar = poses[len(poses) // 2][:3, :3].T
            model = model._replace(rotation=model.rotation @ rotation_between(to_lidar @ by_scene, to_lidar @ by_imu))
        self._attempt(Findings(model, timing.is_deskewed if timing.is_decided else None))
        return True

    def _levelled(self) -> list[Estimate]:
        """Levels the held estimates by the whole opening, which knows up far better than its first second did."""
        first, up = self._held[0], self._up_by_imu()
        odom_z = first.world_from_lidar[:3, :3] @ first.motion.odom_from_lidar[2, :3]
        if up is not None and up @ odom_z > math.cos(HINDSIGHT.level_enough):
            return self._held
        up = up_by_scene(*self._clouds_and_poses()) if up is None else up
        level = make_pose(rotation_between(up @ first.world_from_lidar[:3, :3], UP))
        new_from_odom = level @ invert(first.motion.odom_from_lidar)
        self._odometry.frame.transform(new_from_odom)
        return [each._replace(motion=each.motion.transformed(new_from_odom)) for each in self._held]

    def _is_one_run(self) -> bool:
        return sum(each.starts_run for each in self._held) == 1

    def _up_by_imu(self) -> Array | None:
        """Gives a 3-vector in the estimator's world, if the IMU was in use for most of the opening."""
        by_imu = [each for each in self._held if each.up is not None and each.up_epoch == self._held[-1].up_epoch]
        if 2 * len(by_imu) < len(self._held):
            return None
        surest = min(by_imu, key=lambda each: each.up_sigma)
        return surest.world_from_lidar[:3, :3] @ np.asarray(surest.up)

    def _clouds_and_poses(self) -> tuple[list[Array], list[Array]]:
        return [each.points for each in self._held], [each.world_from_lidar for each in self._held]

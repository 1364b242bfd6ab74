"""One input, from its first scan to its end: sensor messages in, messages for the server out."""

import secrets
import time
from collections import deque
from collections.abc import Iterable

from loopline_odometry.estimate import Estimate, Estimator, Motion
from loopline_odometry.hindsight import Hindsight
from loopline_odometry.localization.localizer import MapLocalizer
from loopline_odometry.localization.report import LocalizationReport
from loopline_odometry.odometry import OdometryPipeline
from loopline_odometry.thresholds import PIPELINE
from loopline_odometry.uplink.keyframes import KeyframeMaker
from loopline_shared.config.settings import Settings
from loopline_shared.messages import EndOfRun, Fix, FromRun, Imu, Keyframe, LivePose, Problem, Rig, Scan, Wheels

Output = Keyframe | EndOfRun | LivePose


class Session:
    """Tracks one input, and cuts it into keyframes and runs. It knows nothing of sockets."""

    def __init__(self, settings: Settings, rig: Rig) -> None:
        self.rig, self._settings = rig, settings
        self.localizer = MapLocalizer(None, settings.map.hint) if settings.map.localize else None
        self._localization = self.localizer and LocalizationReport(self.localizer)
        self.odometry: Estimator = (
            Hindsight(settings.odometry, rig)
            if rig.hindsight
            else OdometryPipeline(settings.odometry, rig, levels_by_scene=True)
        )
        self._live_motion: Motion | None = None  # of the last live pose
        self._fixes: deque[Fix] = deque(maxlen=PIPELINE.most_waiting_fixes)
        self._cpu_reported = 0.0
        self._begin_run()

    def add(self, message: Scan | Imu | Wheels | Fix) -> list[Output]:
        began = time.thread_time()
        outputs: list[Output] = []
        if isinstance(message, Imu):
            self.odometry.add_imu(message)
        elif isinstance(message, Wheels):
            self.odometry.add_wheels(message)
        elif isinstance(message, Fix) and self.localizer:
            self.localizer.pose_priors.add_fix(message)
        elif isinstance(message, Fix):
            self._fixes.append(message)
        else:
            outputs = self._report(self.odometry.add_scan(message))
        self._cpu_seconds += time.thread_time() - began
        return outputs

    def settle(self) -> list[Output]:
        """Gives all that is held back, for a sensor that has gone quiet."""
        outputs = self._report(self.odometry.finish())
        return [*outputs, self._completed(last)] if (last := self._flush()) else outputs

    def end(self, warnings: Iterable[str], problems: Iterable[Problem] = ()) -> list[Output]:
        began = time.thread_time()
        outputs = self._report(self.odometry.finish())
        self._cpu_seconds += time.thread_time() - began
        warnings = [*warnings, *self.odometry.warnings.values()]
        return outputs + self._end_run(warnings, [*problems, *self.odometry.problems], input_ended=True)

    def _report(self, estimates: list[Estimate]) -> list[Output]:
        outputs: list[Output] = []
        for estimate in estimates:
            if estimate.starts_run and self._scans:
                outputs += self._end_run([], [], input_ended=False)
                self._begin_run()
            self._scans += 1
            if self._localization:
                outputs += map(self._completed, self._localization.add(estimate, self._keyframes))
            elif keyframe := self._keyframes.add(estimate):
                outputs.append(self._completed(keyframe))
        # Levelling changes the latest motion, but not its stamp.
        if (latest := self.odometry.latest) and latest is not self._live_motion:
            self._live_motion = latest
            outputs.append(self._live_pose(latest))
        return outputs

    def _flush(self) -> Keyframe | None:
        return self._localization.flush(self._keyframes) if self._localization else self._keyframes.flush()

    def _completed(self, keyframe: Keyframe) -> Keyframe:
        spent, self._cpu_reported = self._cpu_seconds - self._cpu_reported, self._cpu_seconds
        return keyframe.model_copy(update={"cpu_seconds": spent, "is_guest": self._settings.map.localize})

    def pose_at_imu(self) -> LivePose | None:
        """Gives the pose propagated to the newest IMU sample."""
        motion = self.odometry.newest_motion()
        return self._live_pose(motion) if motion else None

    def _live_pose(self, motion: Motion) -> LivePose:
        localization = self.localizer.localization(motion) if self.localizer else None
        # Whoever receives it checks it, so it need not be checked here too.
        return LivePose.model_construct(**self._run.ids, **motion._asdict(), localization=localization, received=0)

    def _begin_run(self) -> None:
        # The random part keeps runs apart on a robot whose clock starts at the same time after every boot.
        name = f"{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{secrets.token_hex(3)}"
        self._run = FromRun(map=self._settings.map.name, robot=self._settings.robot, run=name)
        self._keyframes = KeyframeMaker(
            self._settings.odometry, self._run, self._fixes, exact_ground=self._settings.graph.ground
        )
        self._scans = 0
        self._cpu_seconds = self._cpu_reported = 0.0

    def _end_run(self, warnings: list[str], problems: list[Problem], *, input_ended: bool) -> list[Output]:
        last = self._flush()
        end = EndOfRun(
            **self._run.ids,
            input_ended=input_ended,
            scans=self._scans,
            cpu_seconds=self._cpu_seconds,
            warnings=warnings,
            problems=problems + (self._localization.end_run() if self._localization else []),
            calibration=self.odometry.sensor_calibration,
        )
        return [self._completed(last), end] if last else [end]

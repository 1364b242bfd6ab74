"""One input, from its first scan to its end: sensor messages in, messages for the server out."""

import secrets
import time
from collections import deque
from collections.abc import Iterable

from loopline_odometry.estimate import Estimate, Estimator, Motion
from loopline_odometry.hindsight import Hindsight
from loopline_odometry.keyframes import KeyframeMaker
from loopline_odometry.odometry import Odometry
from loopline_shared.messages import EndOfRun, Fix, FromRun, Imu, Keyframe, LivePose, Problem, Rig, Scan
from loopline_shared.settings import Settings

Output = Keyframe | EndOfRun | LivePose


class Session:
    def __init__(self, settings: Settings, rig: Rig) -> None:
        if settings.map.localize:  # a robot that stands still must be found soon too
            settings = settings.changed({"odometry.keyframe_interval": min(settings.odometry.keyframe_interval, 0.5)})
        self.rig, self._settings = rig, settings
        self._hint = (settings.map.hint[0], settings.map.hint[1]) if settings.map.hint else None
        self.odometry: Estimator = (
            Hindsight(settings.odometry, rig)
            if rig.hindsight
            else Odometry(settings.odometry, rig, levels_by_scene=True)
        )
        self._told: Motion | None = None  # in the last live pose
        self._fixes: deque[Fix] = deque(maxlen=10_000)
        self._cpu_told = 0.0
        self._begin_run()

    def add(self, message: Scan | Imu | Fix) -> list[Output]:
        began = time.thread_time()
        outputs: list[Output] = []
        if isinstance(message, Imu):
            self.odometry.add_imu(message)
        elif isinstance(message, Fix):
            self._fixes.append(message)
        else:
            outputs = self._report(self.odometry.add_scan(message))
        self._cpu_seconds += time.thread_time() - began
        return outputs

    def settle(self) -> list[Output]:
        """For a sensor that has gone quiet: gives up all that is held back."""
        outputs = self._report(self.odometry.finish())
        return [*outputs, self._completed(last)] if (last := self._keyframes.flush()) else outputs

    def end(self, warnings: Iterable[str], problems: Iterable[Problem] = ()) -> list[Output]:
        began = time.thread_time()
        outputs = self._report(self.odometry.finish())
        self._cpu_seconds += time.thread_time() - began
        warnings = [*warnings, *self.odometry.warnings.values()]
        return outputs + self._end_run(True, warnings, [*problems, *self.odometry.problems])

    def _report(self, estimates: list[Estimate]) -> list[Output]:
        outputs: list[Output] = []
        for estimate in estimates:
            if estimate.starts_run and self._scans:
                outputs += self._end_run(False, [], [])
                self._begin_run()
                self._hint = None
            self._scans += 1
            if keyframe := self._keyframes.add(estimate):
                outputs.append(self._completed(keyframe))
        if (latest := self.odometry.latest) and latest is not self._told:  # levelling changes it, but not its stamp
            self._told = latest
            outputs.append(self._live_pose(latest))
        return outputs

    def _completed(self, keyframe: Keyframe) -> Keyframe:
        spent, self._cpu_told = self._cpu_seconds - self._cpu_told, self._cpu_seconds
        return keyframe.model_copy(
            update={"cpu_seconds": spent, "is_guest": self._settings.map.localize, "hint": self._hint}
        )

    def pose_at_imu(self) -> LivePose | None:
        motion = self.odometry.newest_motion()
        return self._live_pose(motion) if motion else None

    def _live_pose(self, motion: Motion) -> LivePose:
        return LivePose(**self._run.ids, **motion._asdict())

    def _begin_run(self) -> None:
        # The random part keeps runs apart on a robot whose clock starts at the same time after every boot.
        name = f"{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{secrets.token_hex(3)}"
        self._run = FromRun(map=self._settings.map.name, robot=self._settings.robot, run=name)
        self._keyframes = KeyframeMaker(self._settings.odometry, self._run, self._fixes)
        self._scans, self._cpu_seconds, self._cpu_told = 0, 0.0, 0.0

    def _end_run(self, input_ended: bool, warnings: list[str], problems: list[Problem]) -> list[Output]:
        last = self._keyframes.flush()
        end = EndOfRun(
            **self._run.ids,
            input_ended=input_ended,
            scans=self._scans,
            cpu_seconds=self._cpu_seconds,
            warnings=warnings,
            problems=problems,
        )
        return [self._completed(last), end] if last else [end]

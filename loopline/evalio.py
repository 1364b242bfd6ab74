"""Loopline's odometry as a pipeline of evalio: `EVALIO_CUSTOM=loopline.evalio evalio run -p loopline -d DATASET`."""

from collections import deque
from collections.abc import Mapping
from importlib import metadata
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from evalio.pipelines import Pipeline
from evalio.types import SE3, ImuMeasurement, ImuParams, LidarMeasurement, LidarParams, Param, Point, Stamp
from evalio.utils import print_warning

from loopline import InputError, Odometry
from loopline.thresholds import EVALIO
from loopline_shared.arrays import Array
from loopline_shared.config.settings import OdometrySettings

__all__ = ["Loopline"]


class _Sweep(NamedTuple):
    start: float  # seconds
    points: Array  # N x 3, metres, in the LiDAR frame
    offsets: Array  # N, seconds from the start
    intensity: Array  # N, from 0 to 1

    @property
    def end(self) -> float:
        return self.start + self.offsets.max(initial=0)


class Loopline(Pipeline):
    """Loopline's LiDAR-inertial odometry, without loop closure. A pose is the IMU's, at its sweep's last point."""

    def __init__(self) -> None:
        super().__init__()
        self._params = self.default_params()
        self._imu_from_lidar = np.eye(4)
        self._ranges = (0.0, np.inf)
        self._full_intensity = 0.0  # until a sweep has shown it
        self._samples: list[tuple[float, Array, Array]] = []  # time, acceleration and angular velocity
        self._imu_time = -np.inf
        self._waiting: deque[_Sweep] = deque()

    @staticmethod
    def name() -> str:
        return "loopline"

    @staticmethod
    def version() -> str:
        return metadata.version("loopline")

    @staticmethod
    def url() -> str:
        return "-"

    @staticmethod
    def default_params() -> dict[str, Param]:
        """The settings under `odometry`, and `use_imu`."""
        return OdometrySettings().model_dump() | {"use_imu": True}

    def set_params(self, params: Mapping[str, Param]) -> dict[str, Param]:
        """Returns those that it does not know."""
        self._params |= {name: value for name, value in params.items() if name in self._params}
        return {name: value for name, value in params.items() if name not in self._params}

    def set_imu_params(self, params: ImuParams) -> None:
        """Loopline has no setting for an IMU's noise."""

    def set_lidar_params(self, params: LidarParams) -> None:
        self._ranges = (params.min_range, params.max_range)

    def set_imu_T_lidar(self, imu_from_lidar: SE3) -> None:
        self._imu_from_lidar = np.array(imu_from_lidar.to_mat())

    def initialize(self) -> None:
        settings = {name: value for name, value in self._params.items() if name != "use_imu"}
        self._odometry = Odometry(self._imu_from_lidar, {"odometry": settings})

    def map(self) -> dict[str, list[Point]]:
        """evalio only draws this, and `Odometry` does not give its local map."""
        return {}

    def add_imu(self, sample: ImuMeasurement) -> None:
        if self._params["use_imu"] and np.isfinite([sample.accel, sample.gyro]).all():
            self._imu_time = sample.stamp.to_sec()
            self._samples.append((self._imu_time, sample.accel.copy(), sample.gyro.copy()))
            self._track_ready_sweeps()

    def add_lidar(self, scan: LidarMeasurement) -> None:
        self._waiting.append(self._read(scan))
        self._track_ready_sweeps()

    def _read(self, scan: LidarMeasurement) -> _Sweep:
        """A ray with no return is a point at the origin with the time 0, or is not finite."""
        cloud = scan.points  # each look at this attribute copies the cloud
        *xyz, intensity = (
            np.fromiter(map(attrgetter(name), cloud), np.float32, len(cloud)) for name in ("x", "y", "z", "intensity")
        )
        points = np.column_stack(xyz)
        ranges = np.linalg.norm(points, axis=1)
        kept = (ranges > self._ranges[0]) & (ranges <= self._ranges[1])
        offsets = np.array(scan.to_vec_stamps())
        return _Sweep(scan.stamp.to_sec(), points[kept], offsets[kept], self._scaled(np.nan_to_num(intensity[kept])))

    def _scaled(self, intensity: Array) -> Array:
        """evalio passes on the driver's numbers: 0 to 1, 0 to 255, or an Ouster's photon counts."""
        if not self._full_intensity and intensity.any():
            bright = float(np.percentile(intensity, EVALIO.intensity_percentile))
            self._full_intensity = 1.0 if intensity.max() <= 1 else max(255.0, bright)
        return np.clip(intensity / (self._full_intensity or 1.0), 0, 1)

    def _track_ready_sweeps(self) -> None:
        """Some datasets give a sweep at its start, before the IMU samples that cover it."""
        most_waiting = EVALIO.most_waiting if self._params["use_imu"] else 0
        while self._waiting and (self._imu_time >= self._waiting[0].end or len(self._waiting) > most_waiting):
            if self._samples:
                self._odometry.add_imu(*zip(*self._samples, strict=True))
                self._samples = []
            self._track(self._waiting.popleft())

    def _track(self, sweep: _Sweep) -> None:
        try:
            poses = self._odometry.add_scan(*sweep)
        except InputError as error:
            print_warning(f"Loopline skipped the scan at {sweep.start:.3f}: {error}")
            return
        for pose in poses:
            self.save(Stamp.from_sec(pose.time), SE3.from_mat(pose.matrix @ np.linalg.inv(self._imu_from_lidar)))

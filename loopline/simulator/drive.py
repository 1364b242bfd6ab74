"""Simulates what a rig's sensors measure on its way through a world."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from loopline.simulator.kernels.rays import cast
from loopline.simulator.rig_path import RigPath
from loopline.simulator.thresholds import SENSORS
from loopline.simulator.world import REFLECTANCE, VELOCITY, World
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import make_pose
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Imu, Scan

EPOCH = 1_760_000_000 * SECOND  # the stamp of time 0
PERIOD = 0.1  # seconds that a sweep takes


class SimulatedSweep(NamedTuple):
    """Holds a simulated scan with the truth about its points."""

    scan: Scan
    is_moving: Array  # N: whether each point lies on something that moves


@dataclass
class Drive:
    """Generates the scans, IMU samples and true poses of one rig on one path."""

    world: World
    path: RigPath
    seed: int
    imu_from_lidar: Array = field(default_factory=lambda: make_pose(None, (0.2, 0.0, 0.4)))  # 4 x 4, metres
    beams: int = 24
    columns: int = 600
    elevations: tuple[float, float] = (-20.0, 15.0)  # degrees
    imu_rate: int = 100  # Hz
    elevation_error: float | Array = 0.0  # radians by which the beams point higher than they report, or one for each
    azimuth_errors: tuple[float, ...] = ()  # radians of the encoder's error, times the sine of each harmonic in turn

    def scan_count(self, seconds: float | None = None) -> int:
        return int(min(self.path.seconds, seconds or np.inf) / PERIOD + 1e-6)

    def truth(self, stamps: Array) -> Array:
        """Returns world_from_lidar (N x 4 x 4, metres) at `stamps` (N, nanoseconds)."""
        return self.path.poses((np.asarray(stamps) - EPOCH) / SECOND) @ self.imu_from_lidar

    def sweep(self, index: int) -> SimulatedSweep:
        """Simulates one sweep, clockwise from the rear. Each column is measured from its own pose."""
        rng = np.random.default_rng([self.seed, index])
        fraction = (np.arange(self.columns) + 1) / self.columns
        poses = self.path.poses((index + fraction) * PERIOD) @ self.imu_from_lidar
        azimuth = np.pi - 2 * np.pi * (fraction - 0.5 / self.columns)
        elevation = np.radians(np.linspace(*self.elevations, self.beams))
        true_azimuth = azimuth + sum(
            error * np.sin(order * azimuth) for order, error in enumerate(self.azimuth_errors, 1)
        )
        rays = _directions(true_azimuth, elevation + self.elevation_error) @ poses[:, :3, :3].transpose(0, 2, 1)
        fan_normals = np.einsum(
            "nij,nj->ni", poses[:, :3, :3], _directions(true_azimuth + np.pi / 2, np.zeros(1))[:, 0]
        )
        boxes = self.world.at((index + 0.5) * PERIOD)
        ranges, hit_boxes, cosines = cast(boxes, poses[:, :3, 3].copy(), rays, np.ascontiguousarray(fan_normals))
        seen = ranges < SENSORS.max_range
        ranges = ranges[seen] + rng.normal(0, SENSORS.range_sigma, seen.sum())
        shading = SENSORS.grazing_intensity + SENSORS.facing_intensity * cosines[seen]
        intensity = boxes[hit_boxes[seen], REFLECTANCE] * shading / (1 + ranges / SENSORS.half_intensity_range)
        scan = Scan(
            stamp=EPOCH + round((index + 1) * PERIOD * SECOND),
            points=_directions(azimuth, elevation)[seen] * ranges[:, None],
            intensity=np.clip(intensity + rng.normal(0, SENSORS.intensity_sigma, len(intensity)), 0, 1),
            offsets=np.broadcast_to((fraction[:, None] - 1) * PERIOD, seen.shape)[seen],
        )
        return SimulatedSweep(scan, np.linalg.norm(boxes[:, VELOCITY:], axis=1)[hit_boxes[seen]] > 0)

    def imu(self, seconds: float) -> Imu:
        """Simulates the IMU's samples, with bias and noise, from just before time 0 to just after `seconds`."""
        rng = np.random.default_rng(self.seed)
        force_bias = rng.normal(0, SENSORS.accelerometer_bias_sigma, 3)
        rate_bias = rng.normal(0, SENSORS.gyro_bias_sigma, 3)
        stamps = np.arange(-2, round(seconds * self.imu_rate) + 3) * (SECOND // self.imu_rate)
        force, rate = self.path.inertial(stamps / SECOND)
        noise = rng.normal(size=(len(stamps), 6))
        force = force + force_bias + SENSORS.accelerometer_sigma * noise[:, :3]
        rate = rate + rate_bias + SENSORS.gyro_sigma * noise[:, 3:]
        return Imu(stamps=EPOCH + stamps, acceleration=force, angular_velocity=rate)

    def messages(self, seconds: float | None = None) -> Iterator[Imu | Scan]:
        """Yields each scan after the IMU samples that cover it."""
        count = self.scan_count(seconds)
        sent = 0
        imu = self.imu(count * PERIOD)
        for index in range(count):
            scan = self.sweep(index).scan
            new = slice(sent, int(imu.stamps.searchsorted(scan.stamp)) + 1)
            sent = new.stop
            yield Imu(
                stamps=imu.stamps[new], acceleration=imu.acceleration[new], angular_velocity=imu.angular_velocity[new]
            )
            yield scan


def _directions(azimuth: Array, elevation: Array) -> Array:
    """Returns unit vectors (C x B x 3, LiDAR frame) for C azimuths and B elevations in radians."""
    flat, up = np.cos(elevation), np.sin(elevation)
    return np.stack(np.broadcast_arrays(np.cos(azimuth)[:, None] * flat, np.sin(azimuth)[:, None] * flat, up), axis=-1)

"""A rig on its way through a world: what its sensors measure, and the truth."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from loopline.simulator.kernels.rays import cast
from loopline.simulator.path import Path
from loopline.simulator.world import REFLECTANCE, VELOCITY, World
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import make_pose
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Imu, Scan

EPOCH = 1_760_000_000 * SECOND  # the stamp of time 0
PERIOD = 0.1
_RANGE_NOISE, _MAX_RANGE = 0.015, 80.0


class SimulatedSweep(NamedTuple):
    scan: Scan
    is_moving: Array  # for each point, whether it struck something that moves


@dataclass
class Drive:
    world: World
    path: Path
    seed: int
    imu_from_lidar: Array = field(default_factory=lambda: make_pose(None, (0.2, 0.0, 0.4)))
    beams: int = 24
    columns: int = 600
    elevations: tuple[float, float] = (-20.0, 15.0)  # degrees
    imu_rate: int = 100
    beam_error: tuple[float, float] = (0.0, 0.0)  # radians: in elevation, and in azimuth times its sine

    def scan_count(self, seconds: float | None = None) -> int:
        return int(min(self.path.seconds, seconds or np.inf) / PERIOD + 1e-6)

    def truth(self, stamps: Array) -> Array:
        """world_from_lidar."""
        return self.path.poses((np.asarray(stamps) - EPOCH) / SECOND) @ self.imu_from_lidar

    def sweep(self, index: int) -> SimulatedSweep:
        """Clockwise from the rear; each column is measured from its own pose."""
        rng = np.random.default_rng([self.seed, index])
        fraction = (np.arange(self.columns) + 1) / self.columns
        poses = self.path.poses((index + fraction) * PERIOD) @ self.imu_from_lidar
        azimuth, elevation = (
            np.pi - 2 * np.pi * (fraction - 0.5 / self.columns),
            np.radians(np.linspace(*self.elevations, self.beams)),
        )
        true_azimuth = azimuth + self.beam_error[1] * np.sin(azimuth)
        rays = _directions(true_azimuth, elevation + self.beam_error[0]) @ poses[:, :3, :3].transpose(0, 2, 1)
        across = np.einsum("nij,nj->ni", poses[:, :3, :3], _directions(true_azimuth + np.pi / 2, np.zeros(1))[:, 0])
        boxes = self.world.at((index + 0.5) * PERIOD)
        ranges, struck, cosines = cast(boxes, poses[:, :3, 3].copy(), rays, np.ascontiguousarray(across))
        seen = ranges < _MAX_RANGE
        ranges = ranges[seen] + rng.normal(0, _RANGE_NOISE, seen.sum())
        echo = boxes[struck[seen], REFLECTANCE] * (0.3 + 0.7 * cosines[seen]) / (1 + ranges / 80)
        scan = Scan(
            stamp=EPOCH + round((index + 1) * PERIOD * SECOND),
            points=_directions(azimuth, elevation)[seen] * ranges[:, None],
            intensity=np.clip(echo + rng.normal(0, 0.005, len(echo)), 0, 1),
            offsets=np.broadcast_to((fraction[:, None] - 1) * PERIOD, seen.shape)[seen],
        )
        return SimulatedSweep(scan, np.linalg.norm(boxes[:, VELOCITY:], axis=1)[struck[seen]] > 0)

    def imu(self, seconds: float) -> Imu:
        """With the bias and the noise of a cheap MEMS unit."""
        rng = np.random.default_rng(self.seed)
        force_bias, rate_bias = rng.normal(0, 0.04, 3), rng.normal(0, 0.003, 3)
        stamps = np.arange(-2, round(seconds * self.imu_rate) + 3) * (SECOND // self.imu_rate)
        force, rate = self.path.inertial(stamps / SECOND)
        noise = rng.normal(size=(len(stamps), 6))
        force, rate = force + force_bias + 0.03 * noise[:, :3], rate + rate_bias + 0.002 * noise[:, 3:]
        return Imu(stamps=EPOCH + stamps, acceleration=force, angular_velocity=rate)

    def messages(self, seconds: float | None = None) -> Iterator[Imu | Scan]:
        """Each scan after the IMU samples that cover it."""
        count, sent = self.scan_count(seconds), 0
        imu = self.imu(count * PERIOD)
        for index in range(count):
            scan = self.sweep(index).scan
            new = slice(sent, sent := int(imu.stamps.searchsorted(scan.stamp)) + 1)
            yield Imu(
                stamps=imu.stamps[new], acceleration=imu.acceleration[new], angular_velocity=imu.angular_velocity[new]
            )
            yield scan


def _directions(azimuth: Array, elevation: Array) -> Array:
    flat, up = np.cos(elevation), np.sin(elevation)
    return np.stack(np.broadcast_arrays(np.cos(azimuth)[:, None] * flat, np.sin(azimuth)[:, None] * flat, up), axis=-1)

"""Wheel odometry made from a true trajectory, with the errors that real wheels have."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from loopline_shared.messages import Imu, Wheels


def between(start, seconds, change):
    """A fault that lasts for a while. `change` takes the speeds and the share of that while that has passed."""

    def fault(times, speeds):
        share = (times - start) / seconds
        return np.where((share >= 0) & (share < 1), change(speeds, share), speeds)

    return fault


def spin(start, seconds, slip=0.3):
    return between(start, seconds, lambda speeds, _: speeds * (1 + slip))


def locked(start, seconds):
    return between(start, seconds, lambda speeds, _: 0 * speeds)


def building(start, seconds, slip=0.15):
    return between(start, seconds, lambda speeds, share: speeds * (1 + slip * share))


def frozen(start):
    return lambda times, speeds: np.where(times < start, speeds, np.interp(start, times, speeds))


@dataclass(frozen=True)
class Encoder:
    """Its faults take the seconds since the first scan and the true speeds, and give other speeds."""

    scale: float = 1.03
    noise: float = 0.03  # m/s
    latency: float = 0.04  # seconds
    rate: float = 50.0  # Hz
    base: tuple[float, float, float] = (-0.8, 0.3, -1.2)  # metres ahead of the LiDAR, to its left and above it
    faults: tuple[Callable, ...] = ()
    resolution: float = 0.0  # of a reading
    seed: int = 0

    def read(self, drive, first, last):
        """The speed of the base along the usual direction of travel, between two stamps."""
        stamps, half = np.arange(first, last, round(1e9 / self.rate)), 10**7
        before, after = drive.truth(stamps - half), drive.truth(stamps + half)
        axes = (before[:, :3, :3] + after[:, :3, :3]) / 2
        forward = np.einsum("nij,ni->j", axes, (after - before)[:, :3, 3])
        forward /= np.linalg.norm(forward)
        base = np.append(self.base @ np.array([forward, np.cross((0, 0, 1), forward), (0, 0, 1)]), 1)
        speeds = np.einsum("ni,ni->n", ((after - before) @ base)[:, :3], axes @ forward) / (2 * half / 1e9)
        speeds += np.random.default_rng(self.seed).normal(0, self.noise, len(speeds)) * (np.abs(speeds) > 0.01)
        for fault in self.faults:
            speeds = fault((stamps - first) / 1e9, speeds)
        speeds = speeds * self.scale
        if self.resolution:
            speeds = (speeds / self.resolution).round() * self.resolution
        late = stamps + round(self.latency * 1e9)
        return [Wheels(stamp=stamp, speed=speed) for stamp, speed in zip(late.tolist(), speeds.tolist(), strict=True)]

    def among(self, drive, messages):
        """The messages with readings among them, none of which comes before its time."""
        stamps = [message.stamp for message in messages if not isinstance(message, Imu)]
        readings = self.read(drive, stamps[0], stamps[-1])
        return list(heapq.merge(readings, messages, key=lambda each: 0 if isinstance(each, Imu) else each.stamp))

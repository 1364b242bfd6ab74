"""Thresholds for reading and publishing the topics of a live ROS 2 graph."""

import math
from dataclasses import dataclass

from loopline_shared.geometry.time import SECOND


@dataclass(frozen=True)
class DdsThresholds:
    """These set how far discovery looks, and how much DDS queues."""

    max_domain: int = 232  # a higher domain's ports do not fit in 16 bits
    max_participant_index: int = 119  # ports tried on each peer: all that a domain has, as Nav2 is many processes
    announcement_period: int = 3  # s: as Fast DDS's; with Cyclone's own, a late node on a peer waits half a minute
    discovery_batch: int = 1000  # publications: bounds the work of one poll
    read_batch: int = 100  # messages: bounds one topic's share of a poll
    max_blocking_time: int = SECOND  # ns: bounds how long a reliable write may block
    cloud_history: int = 10  # messages: few, as clouds are large
    other_history: int = 400  # messages: many, as IMU samples and packets are small and frequent
    writer_history: int = 20  # messages: bounds what is kept for a slow subscriber


@dataclass(frozen=True)
class GraphThresholds:
    """These set how long the start waits for topics and transforms."""

    discovery_poll: float = 0.1  # s: between polls for new topics, and the longest wait for a message
    idle_time: float = 0.2  # s: after this silence of the sensors, the feed reports that it is idle
    settling_time: float = 1.0  # s: after the first scan, for the other topics to appear
    patience: float = 5.0  # s: for a sensor that is advertised but silent, or for the transform to one


@dataclass(frozen=True)
class PublishingThresholds:
    """These set how results are published to ROS."""

    velocity_variance: float = 0.01  # (m/s)^2: nominal, as a live pose has no velocity covariance
    rate_variance: float = 1e-3  # (rad/s)^2: nominal likewise, and wide enough for a rig with no gyro
    waiting_poses: int = 400  # poses: a second at a fast IMU's rate, for the robot's own odometry to catch up
    odometry_patience: int = 5 * SECOND  # ns: of poses that the robot's odometry does not cover, before a warning
    sunken_base: float = 0.3  # m: below z = 0, Nav2 misses obstacles of this height, which is worth a warning
    map_poll: float = 5.0  # s: between checks for a new version of the map
    first_map_poll: float = 1  # s: shorter, so that the first map appears soon
    storey_step: float = 1.0  # m: of climb, well under a storey's height, after which the grid is fetched again
    http_timeout: float = 60  # s: bounds the wait for the gateway's export
    occupied_below: int = 100  # grey level: darker pixels of the occupancy image are occupied
    free_above: int = 250  # grey level: lighter pixels are free, and the rest unknown


@dataclass(frozen=True)
class InitialPoseThresholds:
    """These bound the uncertainty of a pose from /initialpose."""

    max_position_sigma: float = 1000.0  # m: the most that an InitialPose carries
    max_heading_sigma: float = math.pi  # rad: any heading


DDS = DdsThresholds()
GRAPH = GraphThresholds()
PUBLISHING = PublishingThresholds()
INITIAL = InitialPoseThresholds()

"""Writes a drive as a ROS 1 bag, with its truth beside it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.rosbag1 import Writer

from loopline.simulator.drive import EPOCH, Drive
from loopline_ingest.ros.composing import Composer
from loopline_shared.geometry.trajectory import Trajectory
from loopline_shared.messages import Scan
from loopline_shared.text.trajectories import to_tum


def write_drive(
    drive: Drive, folder: Path, seconds: float | None = None, on_scan: Callable[[], None] = lambda: None
) -> Path:
    """Writes recording.bag and truth.tum into `folder`, and returns the bag's path."""
    composer = Composer(ros1=True)
    path = folder / "recording.bag"
    stamps = []
    connections: dict[str, Any] = {}
    with Writer(path) as bag:

        def write(topic: str, stamp: int, message: Any) -> None:
            if topic not in connections:
                connections[topic] = bag.add_connection(topic, message.__msgtype__, typestore=composer.types)
            bag.write(connections[topic], stamp, composer.serialise(message))

        write("/tf_static", EPOCH, composer.transforms(EPOCH, [("imu", "lidar", drive.imu_from_lidar)]))
        for message in drive.messages(seconds):
            if isinstance(message, Scan):
                columns = dict(
                    zip("xyz", message.points.T, strict=True), intensity=message.intensity, time=message.offsets
                )
                fields = np.rec.fromarrays(list(columns.values()), names=list(columns))  # type: ignore[call-overload]
                write("/points", message.stamp, composer.cloud(message.stamp, "lidar", fields))
                stamps.append(message.stamp)
                on_scan()
            else:
                for stamp, force, rate in zip(
                    message.stamps.tolist(), message.acceleration, message.angular_velocity, strict=True
                ):
                    write("/imu", stamp, composer.imu(stamp, "imu", force, rate))
    (folder / "truth.tum").write_text(to_tum(Trajectory(np.array(stamps), drive.truth(np.array(stamps)))))
    return path

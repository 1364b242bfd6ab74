"""Tracks a recording with whichever Python runs this, and prints the poses and the kind of machine as JSON."""

import json
import platform
import sys

import loopline
from loopline_ingest.formats import open_recording
from loopline_ingest.ordering import in_time_order
from loopline_ingest.recording import Notes
from loopline_shared.config.settings import InputSettings
from loopline_shared.messages import Imu, Scan

notes = Notes()
recording = open_recording(InputSettings(path=sys.argv[1]), notes)
odometry, poses = loopline.Odometry(recording.rig.imu_from_lidar), []
for each in in_time_order(recording.readings, recording.has_imu, notes):
    if isinstance(each, Imu):
        odometry.add_imu(each.stamps / 1e9, each.acceleration, each.angular_velocity)
    elif isinstance(each, Scan):
        poses += odometry.add_scan(each.stamp / 1e9, each.points, each.offsets, each.intensity)
poses += odometry.finish()
print(json.dumps({"machine": platform.machine(), "poses": [pose.matrix.tolist() for pose in poses]}))

"""Writes bags in each container, with clouds in each driver's layout."""

import struct

import numpy as np
from rosbags import rosbag1, rosbag2

from loopline_ingest.formats import open_recording
from loopline_ingest.ordering import in_time_order
from loopline_ingest.recording import Notes
from loopline_ingest.ros.composing import Composer
from loopline_shared.config.settings import InputSettings
from loopline_shared.messages import Scan

CONTAINERS = ("bag", "sqlite3", "mcap")


def _layout(step, **fields):
    names, places = ["x", "y", "z", *fields], [("f4", 0), ("f4", 4), ("f4", 8), *fields.values()]
    return np.dtype(
        {"names": names, "formats": [p[0] for p in places], "offsets": [p[1] for p in places], "itemsize": step}
    )


_SHARED = _layout(26, intensity=("f4", 12), ring=("u2", 16), timestamp=("f8", 18))
# The layout, its time field, that field's units in a second, and what the time and the header count from.
LAYOUTS = {
    "velodyne": (_layout(22, intensity=("f4", 12), ring=("u2", 16), time=("f4", 18)), "time", 1, "end"),
    "ouster": (
        _layout(48, intensity=("f4", 16), t=("u4", 20), reflectivity=("u2", 24), ring=("u2", 26)),
        "t",
        1e9,
        "start",
    ),
    "hesai": (_SHARED, "timestamp", 1, "epoch"),
    "robosense": (_SHARED, "timestamp", 1, "epoch, stamped at the end"),
    "livox": (
        _layout(26, intensity=("f4", 12), tag=("u1", 16), line=("u1", 17), timestamp=("f8", 18)),
        "timestamp",
        1e9,
        "epoch",
    ),
    "microseconds": (_layout(20, Intensity=("u1", 12), Time=("i4", 16)), "Time", 1e6, "start"),
    "milliseconds": (_layout(20, reflectivity=("u2", 12), offset_time=("f4", 16)), "offset_time", 1e3, "start"),
    "big-endian": (_layout(20, intensity=("f4", 12), time=("f4", 16)).newbyteorder(">"), "time", 1, "start"),
    "untimed": (_layout(16, intensity=("f4", 12)), None, 1, "end"),
}


def as_cloud(scan, layout):
    """The header's stamp and the points, among which are a miss as NaN and one as zeros."""
    dtype, time_field, per_second, origin = LAYOUTS[layout]
    start = scan.stamp + round(float(scan.offsets.min()) * 1e9)
    header = scan.stamp if "end" in origin else start
    cloud = np.zeros(len(scan.points) + 2, dtype)
    cloud["x"][0] = np.nan
    for name, values in zip(dtype.names, [*scan.points.T, scan.intensity * 255], strict=False):
        cloud[name][2:] = values
    if time_field:
        base = (scan.stamp - (0 if "epoch" in origin else header)) / 1e9
        cloud[time_field][2:] = np.maximum(base + scan.offsets.astype(float), -1 if origin == "end" else 0) * per_second
    return header, cloud


class BagWriter:
    def __init__(self, folder, container, compression=None):
        self.ros1 = container == "bag"
        self.compose, self._connections = Composer(ros1=self.ros1), {}
        self.path = folder / ("drive.bag" if self.ros1 else "drive")
        if self.ros1:
            self._writer = rosbag1.Writer(self.path)
            self._writer.chunk_threshold = 100_000
            if compression:
                self._writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
        else:
            self._writer = rosbag2.Writer(self.path, version=9, storage_plugin=rosbag2.StoragePlugin[container.upper()])
            if compression:
                self._writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)

    def __enter__(self):
        self._writer.open()
        return self

    def __exit__(self, *error):
        self._writer.close()

    def write(self, topic, time, message):
        self.write_raw(topic, time, message.__msgtype__, self.compose.serialise(message))

    def write_raw(self, topic, time, kind, data):
        if topic not in self._connections:
            known = {"typestore": self.compose.types}
            unknown = {"msgdef": "uint8 unused", "md5sum" if self.ros1 else "rihs01": "0" * 32}
            options = known if kind in self.compose.types.types else unknown
            self._connections[topic] = self._writer.add_connection(topic, kind, **options)
        self._writer.write(self._connections[topic], time, data)

    def scan(self, scan, layout, topic="/points", frame="lidar", clock=0):
        if layout == "livox-custom":
            return self._livox(scan, topic)
        header, cloud = as_cloud(scan.model_copy(update={"stamp": scan.stamp + clock}), layout)
        return self.write(topic, scan.stamp, self.compose.cloud(header, frame, cloud))

    def imu(self, imu, topic="/imu", units=(1, 1), clock=0):
        for stamp, force, rate in zip(imu.stamps.tolist(), imu.acceleration, imu.angular_velocity, strict=True):
            self.write(topic, stamp, self.compose.imu(stamp + clock, "imu", force / units[0], rate / units[1]))

    def fix(self, stamp, latitude, longitude, altitude, status=0, frame="imu"):
        make, covariance = self.compose.make, np.diag([0.04, 0.04, 0.16]).ravel()
        header, state = self.compose.header(stamp, frame), make("sensor_msgs/NavSatStatus", status, 1)
        self.write(
            "/fix", stamp, make("sensor_msgs/NavSatFix", header, state, latitude, longitude, altitude, covariance, 2)
        )

    def links(self, stamp, links, topic="/tf_static"):
        self.write(topic, stamp, self.compose.transforms(stamp, links))

    def drive(self, messages, imu_from_lidar, layout="velodyne", **imu_options):
        self.links(messages[0].stamps[0].item(), [("imu", "lidar", imu_from_lidar)])
        for message in messages:
            self.scan(message, layout) if isinstance(message, Scan) else self.imu(message, **imu_options)

    def _livox(self, scan, topic):
        start = scan.stamp + round(float(scan.offsets.min()) * 1e9)
        fields = [("t", "<u4"), ("xyz", "<f4", 3), ("reflectivity", "u1"), ("rest", "u1", 2 if self.ros1 else 3)]
        points = np.zeros(len(scan.points), fields)
        points["t"], points["xyz"] = (scan.offsets - scan.offsets.min()).astype(float) * 1e9, scan.points
        points["reflectivity"] = np.rint(scan.intensity * 255)
        head = self.compose.serialise(self.compose.header(start, "lidar"))
        head += b"" if self.ros1 else bytes(-(len(head) - 4) % 8)
        body = struct.pack("<QI4xI", start, len(points), len(points)) + points.tobytes()[: None if self.ros1 else -1]
        self.write_raw(topic, scan.stamp, "livox_ros_driver2/msg/CustomMsg", head + body)


class Read:
    """Everything that ingest makes of an input."""

    def __init__(self, path, **settings):
        self.notes = Notes()
        self.recording = open_recording(InputSettings(path=str(path), **settings), self.notes)
        self.messages = list(in_time_order(self.recording.readings, self.recording.has_imu, self.notes))
        self.scans, self.imus, self.fixes = (
            [message for message in self.messages if type(message).__name__ == kind] for kind in ("Scan", "Imu", "Fix")
        )
        self.warnings = " | ".join(self.notes.warnings)


def assert_same_scans(found, expected, timed=True):
    assert len(found) == len(expected)
    for ours, theirs in zip(found, expected, strict=True):
        assert np.array_equal(ours.points, theirs.points)
        assert np.allclose(ours.intensity, theirs.intensity, atol=0.005)
        assert abs(ours.stamp - theirs.stamp) < 2000
        assert not timed or np.allclose(ours.offsets, theirs.offsets, atol=2e-6)

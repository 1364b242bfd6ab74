"""Decodes serialised ROS messages into plain readings. An unreadable message raises ValueError."""

import struct
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from loopline_ingest.folders.point_files import structured
from loopline_ingest.folders.sensor_tables import fix_arrivals
from loopline_ingest.recording import ImuSample, Notes, Raw, RawCloud, WheelSample
from loopline_ingest.ros.containers.storage import Buffer, Topic
from loopline_ingest.ros.serialized import Fields
from loopline_ingest.ros.thresholds import TOPICS
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import from_row
from loopline_shared.geometry.time import SECOND

if TYPE_CHECKING:
    from rosbags.typesys.store import Typestore

CLOUD_TYPES = ("sensor_msgs/PointCloud2", "livox_ros_driver/CustomMsg", "livox_ros_driver2/CustomMsg",
               "livox_interfaces/CustomMsg")  # fmt: skip
PLANAR_TYPES = ("sensor_msgs/LaserScan",)
IMU_TYPES = ("sensor_msgs/Imu",)
FIX_TYPES = ("sensor_msgs/NavSatFix",)
ODOMETRY_TYPES = ("nav_msgs/Odometry",)
VELODYNE_TYPES = ("velodyne_msgs/VelodyneScan",)
OUSTER_TYPES = ("ouster_ros/PacketMsg", "ouster_sensor_msgs/PacketMsg", "ouster_msgs/PacketMsg")
LIDAR_TYPES = CLOUD_TYPES + VELODYNE_TYPES + OUSTER_TYPES + PLANAR_TYPES
TF_TYPES = ("tf2_msgs/TFMessage", "tf/tfMessage")

FIELD_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8", "u1"), start=1))
_LIVOX_POINT = np.dtype([("offset_time", "<u4"), ("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("reflectivity", "u1")])
# Seconds, nanoseconds and the frame's length. Four bytes come first: a sequence number in ROS 1, the byte order in CDR.
_ROS1_HEADER, _LITTLE_CDR_HEADER, _BIG_CDR_HEADER = map(struct.Struct, ("<4xIII", "<4xiII", ">4xiII"))
# The angular velocity and the acceleration, between the orientation and three covariances.
_LITTLE_IMU_BODY, _BIG_IMU_BODY = (struct.Struct(f"{order}104x3d72x3d72x") for order in "<>")


class Uncertain(NamedTuple):
    """A pose or a twist with its covariance."""

    mean: Array
    covariance: Array  # (6, 6) in ROS's order: translation (m) before rotation (rad)


@cache
def type_store(ros1: bool) -> "Typestore":
    """Returns the generic decoder. It is slow to make, so clouds, IMU samples and transforms are decoded without it."""
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    if ros1:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage"))
    return store


def _deserialize(data: Buffer, kind: str, ros1: bool) -> Any:
    from rosbags.serde import SerdeError

    store = type_store(ros1)
    try:
        return (store.deserialize_ros1 if ros1 else store.deserialize_cdr)(data, kind.replace("/", "/msg/"))
    except (SerdeError, AssertionError, IndexError, struct.error) as error:
        raise ValueError(f"not a valid {kind} ({error})") from None


def is_ouster_imu(topic: Topic) -> bool:
    return topic.type in OUSTER_TYPES and "imu" in topic.name


def read_header(topic: Topic, data: Buffer) -> tuple[int, str, int]:
    """Returns the stamp and frame of any message that starts with a header, and where the header ends."""
    stamp, end = _read_stamp(topic, data)
    return stamp, bytes(data[16 : min(end, 272)]).decode(errors="replace").strip("/\0"), end


def _read_stamp(topic: Topic, data: Buffer) -> tuple[int, int]:
    """Returns the header's stamp, and where the header ends."""
    try:
        layout = _ROS1_HEADER if topic.ros1 else _LITTLE_CDR_HEADER if data[1] & 1 else _BIG_CDR_HEADER
        seconds, nanoseconds, length = layout.unpack_from(data)
    except (struct.error, IndexError):
        raise ValueError("the message is shorter than a header") from None
    return seconds * SECOND + nanoseconds, 16 + length


def decode_cloud(topic: Topic, data: Buffer) -> RawCloud:
    if topic.type.startswith("livox"):
        return _decode_livox(topic, data)
    if topic.type in PLANAR_TYPES:
        return _decode_laser_scan(topic, data)
    return _decode_point_cloud(topic, data)


def _decode_point_cloud(topic: Topic, data: Buffer) -> RawCloud:
    message = Fields(data, topic.type, topic.ros1)
    seconds, nanoseconds, _ = message.header()
    height, width = message.numbers("I", 2)
    fields = tuple(_read_point_field(message) for _ in range(message.length()))
    (is_big_endian,), (point_step, stated_row_step) = message.numbers("?"), message.numbers("I", 2)
    points = message.byte_array()
    message.numbers("?")  # is_dense
    message.finish()
    row_step = width * point_step
    if height * row_step > len(points) or not 0 < point_step < 1 << 16:
        raise ValueError(f"{height} x {width} points do not fit in its {len(points)} bytes")
    # Rows may be padded, but many drivers leave row_step unset.
    if row_step < stated_row_step <= len(points) // max(height, 1):
        row_step = stated_row_step
    try:
        dtype = _point_type(fields, ">" if is_big_endian else "<", point_step)
        rows: Array = np.ndarray((height, width), dtype, points, strides=(row_step, point_step))
    except (TypeError, OverflowError) as error:
        raise ValueError(f"its fields do not describe its points ({error})") from None
    return RawCloud(seconds * SECOND + nanoseconds, rows.reshape(-1))


def _read_point_field(message: Fields) -> tuple[str, int, int]:
    """Returns a PointField's name, offset and datatype."""
    name, offset, (datatype,), _ = message.string(), message.length(), message.numbers("B"), message.length()
    return name, offset, datatype


@lru_cache(TOPICS.remembered_layouts)
def _point_type(fields: tuple[tuple[str, int, int], ...], order: str, point_step: int) -> np.dtype:
    known = {name: (order + FIELD_TYPES[datatype], at) for name, at, datatype in fields if datatype in FIELD_TYPES}
    layout: Any = {
        "names": list(known),
        "formats": [form for form, _ in known.values()],
        "offsets": [offset for _, offset in known.values()],
        "itemsize": point_step,
    }
    return np.dtype(layout)


def _decode_laser_scan(topic: Topic, data: Buffer) -> RawCloud:
    """Converts a LaserScan to points with z = 0. The header stamps the first ray."""
    message = _deserialize(data, topic.type, topic.ros1)
    ranges = message.ranges
    if not np.isfinite([message.angle_min, message.angle_increment]).all() or not message.angle_increment:
        raise ValueError(f"its rays start at {message.angle_min} rad and are {message.angle_increment} rad apart")
    # Some drivers mark a miss with range_max itself, and some leave the limits unset.
    farthest = message.range_max if message.range_max > 0 else np.inf
    ray = np.arange(len(ranges))
    ranges = np.where((ranges > 0) & (ranges < farthest) & ~(ranges < message.range_min), ranges, np.nan)
    azimuth = message.angle_min + ray * message.angle_increment
    columns = {"x": ranges * np.cos(azimuth), "y": ranges * np.sin(azimuth), "z": np.zeros(len(ray))}
    if len(message.intensities) == len(ray):
        columns["intensity"] = message.intensities
    if 0 < abs(message.time_increment) < np.inf:
        columns["time"] = ray * message.time_increment
    return RawCloud(read_header(topic, data)[0], structured(columns))


def _decode_livox(topic: Topic, data: Buffer) -> RawCloud:
    """Decodes a CustomMsg directly, since a generic decoder would make an object of every point."""
    stamp, _, at = read_header(topic, data)
    if not topic.ros1:
        at += -(at - 4) % 8  # CDR aligns the 8-byte time base
    if len(data) < at + 20:
        raise ValueError("the Livox message is cut short")
    timebase, count = struct.unpack_from("<Q8xI", data, at)
    step = 19 if topic.ros1 else 20  # CDR pads each point but the last
    if count * step > len(data) - at - 19:
        raise ValueError(f"{count} points do not fit in the Livox message's {len(data)} bytes")
    fields: Array = np.ndarray(count, _LIVOX_POINT, data, at + 20, (step,))
    # Offsets count from the time base, but only the header is sure to share the IMU's clock.
    return RawCloud(timebase if abs(timebase - stamp) < TOPICS.max_timebase_error else stamp, fields)


def decode_imu(topic: Topic, data: Buffer) -> ImuSample:
    """Decodes an Imu directly, since a generic decoder would cost more than the scans between two of them do."""
    stamp, at = _read_stamp(topic, data)
    if not topic.ros1:
        at += -(at - 4) % 8  # CDR aligns the doubles
    layout = _LITTLE_IMU_BODY if topic.ros1 or data[1] & 1 else _BIG_IMU_BODY
    if not 0 <= len(data) - at - layout.size <= (0 if topic.ros1 else 3):  # CDR may pad to four bytes
        raise ValueError(f"not a valid {topic.type} ({len(data) - at} bytes after its header, and not {layout.size})")
    values = layout.unpack_from(data, at)
    return ImuSample(stamp, values[3:], values[:3])


def decode_fix(topic: Topic, data: Buffer, notes: Notes | None = None) -> list[Raw]:
    """Returns the fix of a NavSatFix. If the receiver had none, the list is empty and that is counted."""
    message = _deserialize(data, topic.type, topic.ros1)
    position = np.array([[message.latitude, message.longitude, message.altitude]])
    sigma = np.sqrt(np.abs(message.position_covariance[None, ::4]))
    has_fix = np.array([message.status.status >= 0])
    return [arrival.data for arrival in fix_arrivals([read_header(topic, data)[0]], position, sigma, notes, has_fix)]


def decode_wheels(topic: Topic, data: Buffer) -> WheelSample:
    message = _deserialize(data, topic.type, topic.ros1)
    velocity, p, q = message.twist.twist.linear, message.pose.pose.position, message.pose.pose.orientation
    return WheelSample(read_header(topic, data)[0], velocity.x, velocity.y, (p.x, p.y, p.z), (q.x, q.y, q.z, q.w))


def decode_pose(topic: Topic, data: Buffer) -> tuple[str, Uncertain]:
    """Returns the frame of a PoseWithCovarianceStamped, and its (4, 4) pose in that frame."""
    message = _deserialize(data, topic.type, topic.ros1).pose
    p, q = message.pose.position, message.pose.orientation
    pose = from_row([p.x, p.y, p.z, q.x, q.y, q.z, q.w])
    return read_header(topic, data)[1], Uncertain(pose, message.covariance.reshape(6, 6))


def decode_clock(topic: Topic, data: Buffer) -> int:
    """Returns the nanoseconds of a rosgraph_msgs/Clock."""
    time = _deserialize(data, topic.type, topic.ros1).clock
    return time.sec * SECOND + time.nanosec


def decode_bytes(data: Buffer) -> bytes:
    """Returns the content of a message that is one string or one byte array. CDR has 4 bytes before the length."""
    at = 4 if bytes(data[:4]) == b"\0\1\0\0" and int.from_bytes(data[4:8], "little") <= len(data) - 8 else 0
    return bytes(data[at + 4 : at + 4 + int.from_bytes(data[at : at + 4], "little")])


def decode_velodyne_packets(topic: Topic, data: Buffer) -> list[tuple[int, bytes]]:
    _, _, at = read_header(topic, data)
    step = 1214 if topic.ros1 else 1216
    if not topic.ros1:
        at += -at % 4  # CDR aligns the count
    count = int.from_bytes(data[at : at + 4], "little")
    if not 0 < count * step <= len(data) - at - 2:
        raise ValueError(f"{count} packets do not fit in its {len(data)} bytes")
    packets = (struct.unpack_from("<II1206s", data, at + 4 + index * step) for index in range(count))
    return [(seconds * SECOND + nanoseconds, packet) for seconds, nanoseconds, packet in packets]


def decode_transforms(topic: Topic, data: Buffer) -> list[tuple[int, str, str, Array]]:
    """Returns each transform's stamp, parent frame, child frame and (4, 4) parent_from_child in metres."""
    message, links = Fields(data, TF_TYPES[0], topic.ros1), []
    for _ in range(message.length()):
        (seconds, nanoseconds, parent), child = message.header(), message.string()
        pose = from_row(message.numbers("d", 7))
        links.append((seconds * SECOND + nanoseconds, parent.strip("/"), child.strip("/"), pose))
    message.finish()
    return links

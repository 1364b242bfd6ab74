"""The decoders that read ROS messages directly, against the generic one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mcap.writer import CompressionType, Writer

from loopline_ingest.recording import Notes
from loopline_ingest.ros.containers.mcap_bag import McapBag
from loopline_ingest.ros.containers.storage import Topic
from loopline_ingest.ros.decoding import FIELD_TYPES, decode_cloud, decode_imu, decode_transforms, type_store

FORMS = ["ROS 1", "little-endian CDR", "big-endian CDR"]
NAMES = st.text("abc_é", min_size=1, max_size=9)


@pytest.mark.parametrize("form", FORMS)
@given(st.text("abc_", max_size=20), st.integers(0, 2**31 - 1), st.lists(st.floats(-99, 99), min_size=6, max_size=6))
def test_an_imu_message_is_read_whatever_its_frame_and_refused_at_another_length(form, frame, seconds, values):
    store, topic = type_store(form == "ROS 1"), Topic("/imu", "sensor_msgs/Imu", form == "ROS 1", 1)
    types, covariance = store.types, np.full(9, 7.0)
    stamp, vector = types["builtin_interfaces/msg/Time"](seconds, 5), types["geometry_msgs/msg/Vector3"]
    header = types["std_msgs/msg/Header"](*[3] * topic.ros1, stamp, frame)
    parts = (types["geometry_msgs/msg/Quaternion"](1, 2, 3, 4), vector(*values[3:]), vector(*values[:3]))
    message = types["sensor_msgs/msg/Imu"](header, *(each for part in parts for each in (part, covariance)))
    data = serialized(message, form)
    assert decode_imu(topic, data) == (seconds * 10**9 + 5, tuple(values[:3]), tuple(values[3:]))
    for damaged in (data[:-1], data + bytes(8)):
        with pytest.raises(ValueError, match="not a valid sensor_msgs/Imu"):
            decode_imu(topic, damaged)


def serialized(message, form):
    store = type_store(form == "ROS 1")
    if form == "ROS 1":
        return bytes(store.serialize_ros1(message, message.__msgtype__))
    return bytes(store.serialize_cdr(message, message.__msgtype__, little_endian="little" in form))


def header(form, seconds, frame):
    types = type_store(form == "ROS 1").types
    return types["std_msgs/msg/Header"](
        *[3] * (form == "ROS 1"), types["builtin_interfaces/msg/Time"](seconds, 5), frame
    )


@pytest.mark.parametrize("form", FORMS)
@given(NAMES, st.lists(st.tuples(NAMES, st.integers(1, 8)), max_size=5, unique_by=lambda f: f[0]), st.data())
def test_a_cloud_is_read_whatever_its_fields_and_refused_if_cut_short(form, frame, fields, data):
    types, topic = type_store(form == "ROS 1").types, Topic("/points", "sensor_msgs/PointCloud2", form == "ROS 1", 1)
    height, width, padding = (data.draw(st.integers(0, 3)) for _ in range(3))
    is_big, step = data.draw(st.booleans()), 8 * len(fields) + 1
    rows = np.random.default_rng(0).integers(0, 64, (height, width * step + padding), np.uint8)
    described = [types["sensor_msgs/msg/PointField"](name, 8 * at, kind, 1) for at, (name, kind) in enumerate(fields)]
    shape = (height, width, described, is_big, step, rows.shape[1], rows.ravel(), True)
    message = serialized(types["sensor_msgs/msg/PointCloud2"](header(form, 7, frame), *shape), form)
    cloud, points = decode_cloud(topic, message), rows[:, : width * step].reshape(-1, step)
    assert (cloud.stamp, len(cloud.fields)) == (7 * 10**9 + 5, height * width)
    for at, (name, kind) in enumerate(fields):
        dtype = np.dtype("<>"[is_big] + FIELD_TYPES[kind])
        assert np.array_equal(cloud.fields[name], points[:, 8 * at : 8 * at + dtype.itemsize].copy().view(dtype)[:, 0])
    for damaged in (message[: data.draw(st.integers(0, len(message) - 1))], message + bytes(8)):
        with pytest.raises(ValueError, match="not a valid sensor_msgs/PointCloud2"):
            decode_cloud(topic, damaged)


@pytest.mark.parametrize("form", FORMS)
@given(st.lists(st.tuples(NAMES, NAMES, st.floats(-99, 99)), max_size=3))
def test_transforms_are_read_whatever_their_frames(form, links):
    types, topic = type_store(form == "ROS 1").types, Topic("/tf", "tf2_msgs/TFMessage", form == "ROS 1", 1)

    def stamped(parent, child, x):
        parts = types["geometry_msgs/msg/Vector3"](x, 2, 3), types["geometry_msgs/msg/Quaternion"](0, 0, 1, 0)
        transform = types["geometry_msgs/msg/Transform"](*parts)
        return types["geometry_msgs/msg/TransformStamped"](header(form, 7, f"/{parent}"), child, transform)

    message = serialized(types["tf2_msgs/msg/TFMessage"]([stamped(*link) for link in links]), form)
    read = [(*names, pose[:3].round(9).tolist()) for *names, pose in decode_transforms(topic, message)]
    poses = [[[-1, 0, 0, np.round(x, 9)], [0, -1, 0, 2], [0, 0, 1, 3]] for *_, x in links]
    assert read == [(7 * 10**9 + 5, parent, child, pose) for (parent, child, _), pose in zip(links, poses, strict=True)]
    with pytest.raises(ValueError, match="not a valid tf2_msgs/TFMessage"):
        decode_transforms(topic, message[:-1])


@pytest.mark.parametrize("compression", CompressionType)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 30), st.binary(max_size=80)), min_size=1, max_size=25))
def test_an_mcap_with_overlapping_chunks_is_read_in_time_order(tmp_path_factory, compression, messages):
    path = tmp_path_factory.getbasetemp() / "overlapping.mcap"
    with path.open("wb") as file:
        writer = Writer(file, chunk_size=200, compression=compression)
        writer.start()
        channels = [writer.register_channel(name, "cdr", 0) for name in "abc"]
        for channel, time, data in messages:
            writer.add_message(channels[channel], time, data, 0)
        writer.finish()
    notes = Notes()
    read = [(each.time, each.topic, bytes(each.data)) for each in McapBag(path, notes).read(["a", "b"])]
    assert sorted(read) == sorted((time, "abc"[channel], data) for channel, time, data in messages if channel < 2)
    assert [time for time, *_ in read] == sorted(time for time, *_ in read) and not notes.warnings

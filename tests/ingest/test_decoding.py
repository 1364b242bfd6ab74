"""The decoders that read ROS messages directly, against the generic one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from loopline_ingest.ros.containers.storage import Topic
from loopline_ingest.ros.decoding import decode_imu, type_store


@pytest.mark.parametrize("form", ["ROS 1", "little-endian CDR", "big-endian CDR"])
@given(st.text("abc_", max_size=20), st.integers(0, 2**31 - 1), st.lists(st.floats(-99, 99), min_size=6, max_size=6))
def test_an_imu_message_is_read_whatever_its_frame_and_refused_at_another_length(form, frame, seconds, values):
    store, topic = type_store(form == "ROS 1"), Topic("/imu", "sensor_msgs/Imu", form == "ROS 1", 1)
    types, covariance = store.types, np.full(9, 7.0)
    stamp, vector = types["builtin_interfaces/msg/Time"](seconds, 5), types["geometry_msgs/msg/Vector3"]
    header = types["std_msgs/msg/Header"](*[3] * topic.ros1, stamp, frame)
    parts = (types["geometry_msgs/msg/Quaternion"](1, 2, 3, 4), vector(*values[3:]), vector(*values[:3]))
    message = types["sensor_msgs/msg/Imu"](header, *(each for part in parts for each in (part, covariance)))
    if topic.ros1:
        data = bytes(store.serialize_ros1(message, message.__msgtype__))
    else:
        data = bytes(store.serialize_cdr(message, message.__msgtype__, little_endian="little" in form))
    assert decode_imu(topic, data) == (seconds * 10**9 + 5, tuple(values[:3]), tuple(values[3:]))
    for damaged in (data[:-1], data + bytes(8)):
        with pytest.raises(ValueError, match="not a valid sensor_msgs/Imu"):
            decode_imu(topic, damaged)

"""Checks that messages survive encoding, and that damaged ones are refused."""

import contextlib

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.records import keyframe

from loopline_shared.messages import Keyframe, PackedCloud, Scan, Upload
from loopline_shared.messages.wire import Message, WireError, decode, encode, from_record, to_record
from loopline_shared.transport.channel import Channel


@given(st.integers(0, 50), st.integers(1 - 2**62, 2**62 - 1), st.booleans())
def test_a_scan_travels_as_a_header_and_raw_parts(count, stamp, timed):
    points = np.random.default_rng(count).normal(size=(count, 3)).astype(np.float32)
    parts = encode(Scan(stamp=stamp, points=points, offsets=points[:, 0] if timed else None))
    assert bytes(parts[1]) == points.tobytes()
    scan = decode([bytes(part) for part in parts])
    assert scan.stamp == stamp
    assert np.array_equal(scan.points, points)
    assert np.array_equal(scan.offsets, points[:, 0]) if timed else scan.offsets is None


@given(st.integers(0, 300), st.sampled_from([0.1, 50.0, 900.0]))
def test_a_packed_cloud_is_within_half_a_step(count, reach):
    rng = np.random.default_rng(count)
    points, intensity = rng.uniform(-reach, reach, (count, 3)), rng.random(count)
    packed = PackedCloud.of(points, intensity)
    assert packed.step <= max(0.005, reach / 30000)
    assert np.allclose(packed.unpack().points, points, rtol=0, atol=0.51 * packed.step)
    assert np.allclose(packed.unpack().intensity, intensity, atol=0.51 / 255)


def test_a_packed_cloud_that_lies_about_its_size_is_refused():
    with pytest.raises(WireError, match="does not hold"):
        keyframe(0).cloud.model_copy(update={"count": 7}).unpack()


def test_another_version_is_named_and_a_new_field_is_ignored():
    header, *arrays = encode(keyframe(0))
    fields = msgpack.unpackb(header)
    fields["fields"]["from_the_future"] = 1
    assert decode([msgpack.packb(fields), *arrays]).index == 0
    with pytest.raises(WireError, match="format version 99"):
        decode([msgpack.packb(fields | {"version": 99}), *arrays])


@given(st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 255)), max_size=4), st.integers(0, 3000))
def test_a_damaged_record_decodes_or_raises_a_wire_error(changes, length):
    record = bytearray(to_record(Upload(batch=1, keyframes=[keyframe(3)], ends=[])))
    for at, value in changes:
        record[at % len(record)] = value
    with contextlib.suppress(WireError):
        assert isinstance(from_record(bytes(record[:length]), Message), Message)


junk = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=5),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
)


@given(
    st.sampled_from(sorted(Keyframe.model_fields)),
    junk | st.builds(msgpack.ExtType, st.just(1), junk.map(msgpack.packb)),
)
def test_any_value_in_any_field_decodes_or_raises_a_wire_error(field, value):
    header, *arrays = encode(keyframe(1))
    fields = msgpack.unpackb(header)
    fields["fields"][field] = value
    with contextlib.suppress(WireError):
        assert isinstance(decode([msgpack.packb(fields), *arrays]), Keyframe)


def test_a_socket_counts_a_malformed_frame_and_goes_on():
    receiver = Channel("pull", 4).bind("tcp://127.0.0.1:*")
    sender = Channel("push", 4).dial(receiver.socket.last_endpoint.decode())
    sender.socket.send(b"\xc1 not msgpack")
    assert sender.send(keyframe(5), timeout=30)
    assert (receiver.receive(30) or receiver.receive(30)).index == 5
    assert receiver.malformed == 1
    sender.close()
    receiver.close()

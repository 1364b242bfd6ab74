import contextlib
import errno
import os
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.records import keyframe

from loopline_odometry.uplink.outbox import Outbox
from loopline_odometry.uplink.spool import Spool, from_file, to_file
from loopline_shared.errors import InputError
from loopline_shared.messages import Ack, Imu, Keyframe, Rig, Scan
from loopline_shared.messages.wire import WireError
from loopline_shared.transport.inbox import Inbox


def indices(spool):
    return [record.index for record in spool.oldest(10**9).values()]


def test_a_spool_cut_mid_record_loses_that_record_alone(tmp_path):
    spool = Spool(tmp_path, 10**9)
    for index in range(4):
        spool.append(keyframe(index))
    with pytest.raises(InputError, match="another odometry"):
        Spool(tmp_path, 10**9)
    spool.close()
    os.truncate(last := max(tmp_path.iterdir()), 100)
    reopened = Spool(tmp_path, 10**9)
    reopened.append(keyframe(4))
    assert indices(reopened) == [0, 1, 2, 4]
    assert (reopened.damaged, last.with_suffix(".damaged").exists()) == (1, True)


def test_a_full_disk_is_reported_and_keyframes_wait_in_memory(tmp_path, monkeypatch, caplog):
    def no_space(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    spool = Spool(tmp_path, 10**9)
    spool.append(keyframe(0))
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", no_space)
        spool.append(keyframe(1))
    spool.append(keyframe(2))
    assert "No space left" in caplog.text
    assert indices(spool) == [0, 1, 2]


def test_a_batch_is_repeated_until_its_own_acknowledgement_comes(tmp_path):
    spool = Spool(tmp_path, 10**9)
    spool.append(keyframe(0))
    outbox = Outbox(spool)
    first = outbox.due()
    outbox.sent()
    assert outbox.due() is None
    outbox.connection_was_cut()
    second = outbox.due()
    outbox.sent()
    outbox.acknowledge(Ack(batch=first.batch))
    assert indices(spool) == [0]
    outbox.acknowledge(Ack(batch=second.batch))
    assert (len(spool), spool.bytes, list(tmp_path.iterdir())) == (0, 0, [])


@given(
    st.lists(
        st.tuples(st.integers(4, 10**6), st.integers(1, 255)),
        min_size=1,
        max_size=3,
        unique_by=lambda change: change[0] % 900,
    )
)
def test_damage_is_caught_and_a_forged_checksum_does_no_harm(changes):
    content = bytearray(to_file(keyframe(1)))
    for at, bits in changes:
        content[4 + at % 900] ^= bits
    with pytest.raises(WireError):
        from_file(bytes(content))
    with contextlib.suppress(WireError):
        assert isinstance(from_file(zlib.crc32(content[4:]).to_bytes(4, "little") + content[4:]), Keyframe)


@pytest.mark.parametrize("live", [True, False])
def test_only_live_input_drops_and_only_its_oldest_scans(live):
    inbox, none = Inbox(), np.zeros((1, 3))
    messages = [Rig(live=live)]
    for stamp in range(8):
        messages += [Imu(stamps=[stamp], acceleration=none, angular_velocity=none), Scan(stamp=stamp, points=none)]
    taken = []
    while messages or inbox:
        while messages and not inbox.is_full:
            inbox.put(messages.pop(0))
        taken.append(inbox.take())
    assert [message.stamp for message in taken if isinstance(message, Scan)] == list(range(3 if live else 0, 8))
    assert (sum(isinstance(message, Imu) for message in taken), inbox.dropped) == (8, 3 if live else 0)

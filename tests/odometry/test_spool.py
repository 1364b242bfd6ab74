import contextlib
import errno
import os
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.records import keyframe

from loopline_odometry.uplink import spool as spool_module
from loopline_odometry.uplink.kept import Retention
from loopline_odometry.uplink.outbox import Outbox
from loopline_odometry.uplink.spool import Spool, from_file, to_file
from loopline_shared.errors import InputError
from loopline_shared.messages import Ack, Imu, Keyframe, Rig, Scan
from loopline_shared.messages.wire import WireError
from loopline_shared.transport.inbox import Inbox

KEEP = Retention("default", "robot", 10**9, 3600)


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


@pytest.mark.parametrize(("is_repeatable", "kept_bytes", "syncs"), [(True, 0, 0), (False, 0, 2), (True, 10**6, 2)])
def test_only_what_a_file_can_give_again_is_not_synced(tmp_path, monkeypatch, is_repeatable, kept_bytes, syncs):
    synced, retention = [], KEEP._replace(most_bytes=kept_bytes)
    monkeypatch.setattr(os, "fsync", synced.append)
    spool = Spool(tmp_path, 10**9, retention)
    spool.append(keyframe(0), is_repeatable=is_repeatable)
    spool.close()
    assert (len(synced), indices(Spool(tmp_path, 10**9, retention))) == (syncs, [0])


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


def fail_to_read(monkeypatch, *names):
    read_bytes = Path.read_bytes

    def failing(path):
        if path.stem.lstrip("0") in names:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return read_bytes(path)

    monkeypatch.setattr(Path, "read_bytes", failing)


def test_a_record_that_cannot_be_read_for_a_while_keeps_its_place(tmp_path, monkeypatch, caplog):
    spool = Spool(tmp_path, 10**9)
    for index in range(3):
        spool.append(keyframe(index))
    with monkeypatch.context() as patch:
        fail_to_read(patch, "1")
        assert indices(spool) == [0]
        spool.remove(0)
        assert Outbox(spool).due() is None
    assert (indices(spool), spool.damaged, caplog.text.count("Input/output error")) == ([1, 2], 0, 1)


def test_a_lasting_read_error_is_damage_only_if_the_disk_reads_other_files(tmp_path, monkeypatch):
    spool = Spool(tmp_path, 10**9)
    for index in range(3):
        spool.append(keyframe(index))
    spool.remove(0)
    monkeypatch.setattr(spool_module, "SPOOL", replace(spool_module.SPOOL, unreadable_seconds=0))
    with monkeypatch.context() as patch:
        fail_to_read(patch, "1", "2")
        assert (indices(spool), spool.damaged) == ([], 0)
    fail_to_read(monkeypatch, "1")
    assert (indices(spool), spool.damaged) == ([2], 1)


def deliver(spool, *numbers, knows_ranges=True):
    for index in numbers:
        spool.append(keyframe(index))
    outbox = Outbox(spool)
    while len(spool):
        upload = outbox.due()
        outbox.sent()
        outbox.acknowledge(Ack(batch=upload.batch, stored=upload.range.last if knows_ranges else None))


def test_kept_records_outlive_a_restart_and_go_ahead_of_newer_ones(tmp_path):
    spool = Spool(tmp_path, 10**9, KEEP)
    deliver(spool, 0, 1, 2)
    spool.close()
    reopened = Spool(tmp_path, 10**9, KEEP)
    reopened.append(keyframe(3))
    assert (reopened.kept.spool_id, reopened.kept.acknowledged) == (spool.kept.spool_id, 2)
    assert (reopened.requeue(0), indices(reopened)) == (2, [1, 2, 3])
    reopened.close()
    assert Spool(tmp_path, 10**9, KEEP._replace(map="other")).requeue(-1) == 0


@pytest.mark.parametrize(("bound", "left"), [({"most_bytes": 2 * 4096}, [3, 4]), ({"seconds": 0}, [])])
def test_only_so_much_is_kept_and_for_so_long(tmp_path, bound, left):
    spool = Spool(tmp_path, 10**9, KEEP._replace(**bound))
    deliver(spool, *range(5))
    assert len(list(tmp_path.rglob("*.record"))) == spool.requeue(-1) and indices(spool) == left


def test_nothing_is_kept_for_a_server_of_an_earlier_release(tmp_path):
    spool = Spool(tmp_path, 10**9, KEEP)
    deliver(spool, 0, 1, knows_ranges=False)
    assert (list(tmp_path.iterdir()), Outbox(spool).due()) == ([], None)


def test_kept_records_give_way_to_waiting_ones_within_the_cap(tmp_path):
    spool = Spool(tmp_path, cap := 12 * 4096, KEEP)
    deliver(spool, *range(8))
    assert spool.kept.bytes == 8 * 4096
    while spool.has_room_for(keyframe(8)):
        spool.append(keyframe(8))
        assert sum(path.stat().st_blocks * 512 for path in [tmp_path, *tmp_path.rglob("*")]) <= cap
    assert len(spool) >= 10


def test_kept_records_give_way_on_a_full_disk(tmp_path, monkeypatch, caplog):
    def sync_if_there_is_room(_):
        if len(list(tmp_path.rglob("*.record"))) > 4:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    spool = Spool(tmp_path, 10**9, KEEP)
    deliver(spool, *range(4))
    monkeypatch.setattr(os, "fsync", sync_if_there_is_room)
    spool.append(keyframe(4))
    assert (len(list(tmp_path.glob("*.record"))), caplog.text) == (1, "")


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

"""Snapshots, archives and the loading of a map in two steps."""

import io

import numpy as np
import pytest
from support.filled import contents, fill, move, publish
from support.records import keyframe

from loopline_shared.errors import InputError, LooplineError
from loopline_shared.judging.admission import find_defect
from loopline_shared.messages import Upload
from loopline_shared.messages.wire import to_record
from loopline_shared.store.map_view import MapView
from loopline_shared.store.redis import MapStates, RecordsAway, Superseded, WorkQueue
from loopline_shared.store.redis.cold.holds import PackHold
from loopline_shared.store.redis.images import transfer
from loopline_shared.store.redis.images.loading import MapLoader
from loopline_shared.store.redis.images.snapshots import make_snapshot, restore_snapshot


def send(store, *indices):
    store.write([Upload(batch=0, keyframes=[keyframe(index) for index in indices], ends=[])])


def archive_of(store, name):
    with transfer.downloading(store, name, None) as (_, pieces):
        return io.BytesIO(b"".join(pieces))


def test_a_restored_map_is_as_it_was_and_services_let_go_of_the_other(store):
    records, log = store.map("default"), fill(store, 310)
    send(store, 310, 311)
    records.veto("1-2")
    move(store)
    before, states = contents(records), MapStates(store, lambda pinned: pinned)
    image = make_snapshot(store, "default", "kept")
    assert image.parts["clouds"][0] == records.cold_part("clouds").entries()[0]
    log.follow(records)
    publish(records, log, removed=range(100))
    move(store)
    stale = states.get("default")
    restore_snapshot(store, "default", "kept")
    assert contents(records) == before
    with pytest.raises(Superseded):
        stale.put_labelled_to("robot/one", 0)
    send(store, 311, 312)
    assert [job.node for job in WorkQueue(store, "detector").take(0.1)] == [310, 311, 312]


def test_a_snapshot_is_of_one_moment_though_the_map_grows_and_is_pruned_meanwhile(store, monkeypatch):
    records, log, put = store.map("default"), fill(store, 600), store.cold.put

    def put_while_others_work(*pack):
        monkeypatch.undo()
        send(store, 600)
        log.follow(records)
        publish(records, log, removed=[3, 400])
        put(*pack)

    monkeypatch.setattr(store.cold, "put", put_while_others_work)
    make_snapshot(store, "default", "kept")
    after = contents(records)
    restore_snapshot(store, "default", "kept")
    assert contents(records) == after


def test_a_key_that_would_be_lost_stops_the_saving(store):
    fill(store, 3)
    store.redis.set(store.map("default").key("novelty"), 1)
    with pytest.raises(LooplineError, match="novelty"):
        make_snapshot(store, "default", "kept")


def test_a_map_that_is_half_loaded_has_what_tiles_need_and_hides_nothing(store):
    fill(store, 600)
    image, records = make_snapshot(store, "default", "kept"), store.map("copy")
    with PackHold(store.redis) as hold:
        loader = MapLoader(store, image, store.cold, hold)
        loader.load_early()
        loader.install("copy")
        assert len(MapView(records).refresh().poses) == 600
        move(store)
        assert records.clouds([0])[0] and records.labels([0])[0]
        with pytest.raises(RecordsAway, match="still being loaded"):
            records.headers([0])
        list(loader.load_late())
    assert contents(records) == contents(store.map("default"))


FAULTS = {
    "cannot be read": ("HSET", "descriptors", 2, b"junk"),
    "not rigid": ("HSET", "nodes", 2, to_record(keyframe(2, np.diag([2.0, 1, 1, 1])))),
    "not of its edition": ("SET", "edition_number", 7),
    "counts of keyframes disagree": ("SET", "count", 4),
    "lacks some of its newest": ("SET", "count", 10**12),
    "not a number": ("HSET", "newest", "robot/one", "many"),
    "do not agree": ("DEL", "index"),
    "holds lpd-net": ("SET", "descriptor_type", "lpd-net-1"),
    "checkpoint/head": ("HSET", "checkpoint", "head", b"junk"),
}


def test_an_upload_is_checked_before_it_replaces_anything(store):
    fill(store, 5)
    before = contents(store.map("default"))
    for number, (cause, (command, part, *arguments)) in enumerate(FAULTS.items()):
        fill(store, 9, name=f"bad{number}")
        store.redis.execute_command(command, store.map(f"bad{number}").key(part), *arguments)
        with pytest.raises(InputError, match=cause):
            transfer.upload(store, "default", archive_of(store, f"bad{number}"), find_defect, "hisc", replace=True)
    fill(store, 9, name="sound")
    with pytest.raises(InputError, match="already"):
        transfer.upload(store, "default", archive_of(store, "sound"), find_defect, "hisc", replace=False)
    move(store)
    assert contents(store.map("default")) == before
    assert not store.redis.keys("*~*")
    transfer.upload(store, "default", archive_of(store, "sound"), find_defect, "hisc", replace=True)
    assert contents(store.map("default")) == contents(store.map("sound"))

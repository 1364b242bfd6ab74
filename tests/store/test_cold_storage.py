"""Moving clouds and labels out of Redis, reading them there, and getting their space back."""

import numpy as np
import pytest
from support.bucket import Bucket
from support.filled import contents, fill, move, publish

from loopline_shared.config.settings import StorageSettings
from loopline_shared.store.redis import RecordsAway, Store
from loopline_shared.store.redis.cold.garbage import GarbageCollector
from loopline_shared.store.redis.cold.holds import HOLDS, PackHold
from loopline_shared.store.redis.images.catalog import delete_map
from loopline_shared.store.redis.images.snapshots import delete_snapshot, make_snapshot, restore_snapshot


def size_of(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def relabel(records, node, value):
    labels = records.labels([node])[0]
    records.put_labels(labels.model_copy(update={"values": np.full_like(labels.values, value)}), replaces=True)


@pytest.mark.parametrize("place", ["folder", "bucket"])
def test_older_clouds_leave_redis_and_pruned_ones_leave_the_storage(redis_url, tmp_path, place):
    with Bucket() as bucket:
        storage = bucket.storage if place == "bucket" else {"url": str(tmp_path / "cold")}
        size = bucket.size if place == "bucket" else lambda: size_of(tmp_path / "cold")
        store = Store(redis_url, StorageSettings(**storage, hot_keyframes=50))
        store.cold.announce()
        records, log = store.map("default"), fill(store, 600)
        before = contents(records)
        move(store)
        assert [store.redis.hlen(records.key(part)) for part in ("clouds", "labels")] == [88, 88]
        # Another service needs no location of its own, but only the keys.
        elsewhere = Store(redis_url, StorageSettings(access_key="test", secret_key="test")).map("default")
        assert contents(elsewhere) == before
        assert [len(cloud.points) for cloud in elsewhere.clouds([599, 3, 300, 3])] == [50] * 4

        full = size()
        relabel(records, 300, 7)
        publish(records, log, removed=range(0, 512, 2))
        move(store)
        assert size() < 0.51 * full
        assert contents(records)["clouds"] == {node: before["clouds"][node] for node in log.nodes.tolist()}
        relabel(records, 301, 9)
        assert elsewhere.labels([301])[0].values[0] == 9
        move(store)
        assert (elsewhere.labels([301])[0].values[0], store.redis.hlen(records.key("labels"))) == (9, 88)
        delete_map(store, "default")
        move(store)
        assert size() == 0


def test_labels_that_change_while_they_are_packed_are_kept(store, monkeypatch):
    fill(store, 310)
    records, put, values = store.map("default"), store.cold.put, iter(range(1, 9))
    monkeypatch.setattr(store.cold, "put", lambda *pack: (put(*pack), relabel(records, 5, next(values))))
    move(store)
    assert records.labels([5])[0].values[0] == next(values) - 1


def test_a_reader_follows_a_pack_that_is_replaced_under_it(store, redis_url, monkeypatch):
    log = fill(store, 310)
    move(store)
    reader = Store(redis_url)
    read = reader.cold.read

    def read_too_late(*arguments):
        monkeypatch.undo()
        publish(store.map("default"), log, removed=[0])
        move(store)
        return read(*arguments)

    monkeypatch.setattr(reader.cold, "read", read_too_late)
    assert reader.map("default").clouds([1])[0]


def test_a_cloud_out_of_reach_is_not_an_empty_one(store, tmp_path):
    fill(store, 310)
    move(store)
    (tmp_path / "cold").rename(tmp_path / "unmounted")
    store.cold.announce()
    for read in (store.map("default").clouds, store.map("default").labels):
        with pytest.raises(RecordsAway, match="cold/packs is missing"):
            read([1])
    assert not (tmp_path / "cold").exists()


def test_a_bucket_without_keys_is_named_and_never_asked(redis_url, monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID", raising=False)
    with pytest.raises(RecordsAway, match=r"storage\.access_key"):
        Store(redis_url, StorageSettings(url="s3://maps", endpoint="http://127.0.0.1:9")).cold.outside()


def test_a_damaged_record_is_named_and_costs_only_itself(store, tmp_path, caplog):
    fill(store, 310)
    move(store)
    path = tmp_path / "cold/packs" / store.map("default").cold_part("clouds").entries()[0].name
    path.write_bytes(path.read_bytes()[:-20] + bytes(20))
    assert [cloud is not None for cloud in store.map("default").clouds([254, 255])] == [True, False]
    assert path.name in caplog.text


def test_the_collector_spares_snapshots_held_packs_and_other_stores(store, redis_url, tmp_path):
    fill(store, 310)
    move(store)
    before = contents(store.map("default"))
    make_snapshot(store, "default", "kept")
    delete_map(store, "default")
    move(store)
    restore_snapshot(store, "default", "kept")
    assert contents(store.map("default")) == before

    delete_map(store, "default")
    delete_snapshot(store, "default", "kept")
    with PackHold(store.redis) as hold:
        assert GarbageCollector(store).collect() == 0
        store.redis.zadd(HOLDS, {hold.token: 0})  # as if its holder had stood still
        store.cold.put(name := f"{'0' * 64}.pack", b"pack")
        assert GarbageCollector(store).collect() > 0
        with pytest.raises(RecordsAway, match="stood still"):
            hold.commit([("SET", "pointer", name)])

    store.cold.put(name, b"pack")
    store.redis.flushall()
    emptied = Store(redis_url, StorageSettings(url=str(tmp_path / "cold")))
    emptied.cold.announce()
    GarbageCollector(emptied).collect()
    assert size_of(tmp_path / "cold") == 4


def test_without_a_setting_packs_stay_in_redis_until_there_is_one(redis_url, tmp_path):
    bare = Store(redis_url)
    fill(bare, 20)
    before = contents(bare.map("default"))
    make_snapshot(bare, "default", "kept")
    restore_snapshot(bare, "default", "kept")
    later = Store(redis_url, StorageSettings(url=str(tmp_path / "cold")))
    later.cold.announce()
    assert contents(later.map("default")) == before
    move(later)
    assert not bare.redis.keys("loopline:packs*")
    assert contents(bare.map("default")) == before

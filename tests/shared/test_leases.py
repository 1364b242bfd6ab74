"""Sharing maps among instances, against a real server."""

from dataclasses import replace

import pytest
from support.processes import wait_for
from support.records import keyframe

from loopline_shared.messages import Upload
from loopline_shared.store.redis import Leases, MapStates, Store, Superseded, leases
from loopline_shared.store.redis.fence import GENERATIONS


@pytest.fixture
def store(redis_url):
    store = Store(redis_url)
    store.write([Upload(batch=0, keyframes=[keyframe(0, map=name) for name in "abcd"], ends=[])])
    return store


def test_maps_are_shared_evenly_and_a_dead_instance_loses_them_and_cannot_write(store, monkeypatch):
    first, second = Leases(store, "maps", "first", "tcp://first:1"), Leases(store, "maps", "second", "tcp://second:1")
    first.renew()
    states = MapStates(store, lambda records: records, first)
    assert first.held == set("abcd") and states.get("a").write([("SET", "written", 1)])
    for each in (second, first, second):
        each.renew()
    assert (first.held, second.held) == (set("ab"), set("cd"))
    assert [leases.address_of(store, "maps", name) for name in "ad"] == ["tcp://first:1", "tcp://second:1"]
    store.redis.zadd("loopline:members:maps", {"first": 0})
    monkeypatch.setattr(leases, "LEASES", replace(leases.LEASES, seconds=0.2))
    second.renew()
    assert second.held == set("abcd")
    with pytest.raises(Superseded):
        states.get("a").write([("SET", "written", 2)])
    assert store.redis.get("written") == b"1"


def test_a_lease_runs_out_by_itself(store, monkeypatch):
    monkeypatch.setattr(leases, "LEASES", replace(leases.LEASES, seconds=0.2))
    Leases(store, "graph", "dead").renew()
    with Leases(store, "graph", "alive") as alive:
        wait_for(lambda: alive.held == set("abcd"))


def test_a_replaced_map_takes_no_write_that_was_meant_for_the_old_one(store):
    states = MapStates(store, lambda records: records)
    old = states.get("a")
    store.redis.hset(GENERATIONS, "a", "restored")
    with pytest.raises(Superseded):
        old.write([("SET", "written", 1)])
    assert states.get("a") is not old and states.get("a").write([("SET", "written", 1)])

"""SIGKILL at one step after another of migrating, moving clouds and saving, against a real store."""

import multiprocessing
import os
import shutil
import signal
from dataclasses import replace
from itertools import count
from pathlib import Path

import pytest
import redis
from support.filled import contents, fill, move, publish
from support.processes import wait_for

from loopline.launch import embedded_store
from loopline.launch.saved import load_saved_store, save
from loopline.launch.stack import Stack
from loopline.results.folder import ResultFolder
from loopline_shared.config.settings import Settings
from loopline_shared.store.redis import migration

V1 = Path(__file__).parents[1] / "fixtures/v1/map"
FILE_STEPS = [(os, "fsync"), (os, "unlink"), (os, "rmdir")]
REDIS_STEPS = [(redis.Redis, "eval"), (redis.Redis, "delete"), (redis.Redis, "set")]

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")]


def was_killed(work, steps, at):
    """Does the work in another process, which is killed just before its step number `at`."""

    def doomed():
        calls = count(1)

        def deadly(function):
            def call(*arguments, **options):
                if next(calls) == at:
                    os.kill(os.getpid(), signal.SIGKILL)
                return function(*arguments, **options)

            return call

        for owner, name in steps:
            setattr(owner, name, deadly(getattr(owner, name)))
        work()

    process = multiprocessing.get_context("fork").Process(target=doomed)
    process.start()
    process.join()
    assert process.exitcode in (0, -signal.SIGKILL)
    return process.exitcode != 0


def stack_on(data):
    return Stack(Settings().changed({"network.http_port": 0, "input.path": "none"}), data, lambda *line: None)


def opened(result):
    with ResultFolder(result) as folder, stack_on(None) as stack:
        folder.open()
        load_saved_store(stack, folder)
        return contents(stack.store.map("default"))


def test_a_killed_migration_goes_on(store, monkeypatch):
    monkeypatch.setattr(migration, "REDIS", replace(migration.REDIS, keyframes_per_page=7))
    journal = (V1 / "store/appendonlydir/appendonly.aof.1.incr.aof").read_bytes()

    def replay():
        store.redis.flushall()
        connection = store.redis.connection_pool.make_connection()
        connection.send_packed_command([journal, b"ECHO end\r\n"])
        while connection.read_response() != b"end":
            pass
        connection.disconnect()

    replay()
    store.check_format()
    whole = contents(store.map("default"))
    for at in count(1):
        replay()
        if not was_killed(store.check_format, REDIS_STEPS, at):
            break
        store.check_format()
        assert contents(store.map("default")) == whole
    assert at > 6


def test_a_killed_mover_loses_nothing_and_leaves_nothing_behind(store, tmp_path):
    records, log = store.map("default"), fill(store, 310)
    for removed in ([], [1, 2]):  # first it moves the block, and then it packs it anew
        publish(records, log, removed)
        whole, keys = contents(records), {key: store.redis.dump(key) for key in store.redis.scan_iter()}
        shutil.copytree(tmp_path / "cold", start := tmp_path / f"start{len(removed)}")
        for at in count(1):
            if not was_killed(lambda: move(store), FILE_STEPS + REDIS_STEPS, at):
                break
            assert contents(records) == whole
            store.forget_services()
            move(store)
            assert (contents(records), len(list((tmp_path / "cold/packs").iterdir()))) == (whole, 2)
            store.redis.flushall()
            for key, value in keys.items():
                store.redis.restore(key, 0, value)
            shutil.rmtree(tmp_path / "cold")
            shutil.copytree(start, tmp_path / "cold")
        assert at > 10


def test_a_kill_while_saving_or_resuming_leaves_a_whole_map(tmp_path):
    def resume_and_save(result):
        with ResultFolder(result) as folder, stack_on(folder.store.path) as stack:
            folder.open()
            load_saved_store(stack, folder)
            stack.store.map("default").veto("1-2")
            save(stack, folder)

    def is_free(result):
        """The store takes a moment to die with its launcher."""
        return not any(_works_in(entry, result) for entry in Path("/proc").glob("[0-9]*"))

    (start := tmp_path / "start").mkdir()
    with ResultFolder(start) as folder, stack_on(folder.store.path) as stack:
        stack.start_store()
        fill(stack.store, 5)
        save(stack, folder)
    old, outcomes = opened(start), []
    for at in count(1):
        result = shutil.copytree(start, tmp_path / str(at))
        is_killed = was_killed(lambda result=result: resume_and_save(result), [*FILE_STEPS, (redis.Redis, "eval")], at)
        wait_for(lambda result=result: is_free(result))
        found = opened(result)
        outcomes.append(bool(found.pop("vetoes", None)))
        assert found == old
        if not is_killed:
            break
    assert outcomes == sorted(outcomes) and not outcomes[0] and sum(outcomes) > 5
    assert sorted(path.name for path in (result / "store").iterdir()) == ["manifest.json", "packs"]


def _works_in(process, folder):
    try:
        return (process / "cwd").readlink().is_relative_to(folder)
    except OSError:
        return False


def test_the_journal_is_written_anew_as_commands_once_it_has_grown(tmp_path, monkeypatch):
    monkeypatch.setattr(embedded_store, "LAUNCH", replace(embedded_store.LAUNCH, least_rewritten_journal=1 << 20))
    with stack_on(tmp_path) as stack:
        stack.start_store()
        fill(stack.store, 5)
        for _ in range(30):
            stack.store.redis.set("pose", bytes(50_000))
        wait_for(lambda: not (tmp_path / "appendonlydir/appendonly.aof.1.incr.aof").exists())
    (base,) = tmp_path.glob("appendonlydir/*.base.*")
    assert base.read_bytes().startswith(b"*") and base.stat().st_size < 200_000

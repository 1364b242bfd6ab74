"""`loopline backup` and `loopline restore`, against a real gateway."""

import io
import shutil
import sys

import pytest
from support.filled import contents, fill, move
from support.processes import wait_for
from support.records import keyframe
from support.site import Here, Site, get
from support.threaded import serving

from loopline import cli
from loopline_shared.judging.admission import find_defect
from loopline_shared.messages import SpoolRange, Upload
from loopline_shared.store.redis import RecordsAway
from loopline_shared.store.redis.images import backups
from loopline_shared.store.redis.images.snapshots import all_snapshots, make_snapshot, restore_snapshot
from loopline_shared.store.redis.receipts import read_receipts

TOKEN = "w" * 16


@pytest.fixture
def site(tmp_path):
    settings = {"storage.url": str(tmp_path / "cold"), "storage.hot_keyframes": 5, "security.write_token": TOKEN}
    with Site(tmp_path, **settings) as made:
        made.start_store()
        with serving(made, "gateway"):
            wait_for(lambda: get(Here, made.ports["http"], "/healthz") and made.read(lambda _: made.store.heartbeats()))
            made.store.cold.announce()
            yield made


@pytest.fixture
def command(site, monkeypatch, capsys):
    def run(*arguments):
        """Returns the exit status and what was printed."""
        gateway = "--url", f"http://127.0.0.1:{site.ports['http']}", "--token", TOKEN
        monkeypatch.setattr(sys, "argv", ["loopline", *map(str, arguments), *gateway])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, "".join(capsys.readouterr())

    return run


def test_a_backup_brings_back_maps_snapshots_and_cold_clouds_when_all_else_is_lost(site, command, tmp_path):
    store, file = site.store, tmp_path / "site.tar"
    fill(store, 265)
    fill(store, 3, name="annex")
    make_snapshot(store, "annex", "kept")
    move(store)
    assert store.map("default").cold_part("clouds").entries()
    before = [contents(store.map(name)) for name in ("default", "annex")], all_snapshots(store)
    status, text = command("backup", "-o", file)
    assert (status, "map default (265 keyframes" in text, "snapshot annex/kept" in text) == (0, True, True)
    store.redis.flushall()
    shutil.rmtree(tmp_path / "cold")
    store.cold.announce()
    wait_for(lambda: store.reloads().reloads)
    fill(store, 2, name="newer")
    assert command("restore", file)[0] == 0
    move(store)
    assert ([contents(store.map(name)) for name in ("default", "annex")], all_snapshots(store)) == before
    assert store.map("newer").node_count() == 2
    restore_snapshot(store, "annex", "kept")


def test_a_bad_file_changes_nothing_and_a_failed_backup_leaves_the_earlier_one(site, command, tmp_path):
    (folder := tmp_path / "backups").mkdir()
    store, file, bad = site.store, folder / "site.tar", tmp_path / "bad.tar"
    for name in ("annex", "default"):
        fill(store, 4, name=name)
    make_snapshot(store, "default", "kept")
    assert command("backup", "-o", file)[0] == 0
    store.write([Upload(batch=0, keyframes=[keyframe(4, map=name) for name in ("annex", "default")], ends=[])])
    before, sound = [contents(store.map(name)) for name in ("annex", "default")], file.read_bytes()
    last = sound.rindex(b"LOOPACK2") + 20
    faults = {
        "not an uncompressed tar": b"",
        "cut short": sound[:last],
        "is missing": sound[: last - 20 - 512] + bytes(1024),
        "not as it was saved": sound[:last] + bytes([sound[last] ^ 1]) + sound[last + 1 :],
    }
    for cause, content in faults.items():
        bad.write_bytes(content)
        status, text = command("restore", bad, "--force")
        assert (status, cause in text) == (2, True), text
    refusals = {
        "has the map 'annex' already; ask to replace it with --force": ("restore", file),
        "is not a file": ("restore", folder),
        "exists already": ("backup", "-o", file),
        "cannot write": ("backup", "-o", folder / "no/site.tar"),
    }
    for cause, arguments in refusals.items():
        status, text = command(*arguments)
        assert (status, cause in text) == (2, True), text
    assert [contents(store.map(name)) for name in ("annex", "default")] == before and not store.reloads().reloads

    pack = store.cold.outside().path / all_snapshots(store)["default"]["kept"].parts["clouds"][0].name
    for cause, harm in (("cut short", lambda: pack.write_bytes(bytes(pack.stat().st_size))), (pack.name, pack.unlink)):
        harm()
        status, text = command("backup", "-o", file, "--force")
        assert (status, cause in text) == (1, True), text
        assert (list(folder.iterdir()), file.read_bytes()) == ([file], sound)


def send(store, index):
    sent = SpoolRange(map="default", robot="robot", spool="s", after=index - 1, last=index)
    store.write([Upload(batch=0, keyframes=[keyframe(index)], ends=[], range=sent)])


def test_a_backup_claims_no_record_that_it_lacks_though_a_robot_writes_meanwhile(store, monkeypatch):
    def capture_while_driving(*arguments, capture=backups.capture):
        send(store, 1)
        image = capture(*arguments)
        send(store, 2)
        return image

    send(store, 0)
    monkeypatch.setattr(backups, "capture", capture_while_driving)
    with backups.backing_up(store) as (_, pieces):
        backups.restore_backup(store, io.BytesIO(b"".join(pieces)), find_defect, "hisc", replace=True)
    assert (store.map("default").node_count(), read_receipts(store.redis, "default")) == (2, {"robot/s": 0})


def test_a_restore_into_a_store_that_is_replaced_meanwhile_installs_no_half(store, monkeypatch):
    send(store, 0)
    with backups.backing_up(store) as (_, pieces):
        archive = io.BytesIO(b"".join(pieces))
    send(store, 1)
    monkeypatch.setattr(store.cold, "put", lambda *_: store.redis.hset("loopline:timeline", "token", "another"))
    with pytest.raises(RecordsAway, match="try again"):
        backups.restore_backup(store, archive, find_defect, "hisc", replace=True)
    assert store.map("default").node_count() == 2

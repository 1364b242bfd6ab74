"""A store that is put back under running services, and a robot that goes on sending."""

import io
import shutil
from dataclasses import replace

import httpx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.city import end_of
from support.filled import fill, publish
from support.processes import wait_for
from support.records import keyframe
from support.site import Here, Site, get
from support.threaded import serving

from loopline.client import Client
from loopline_odometry.uplink import outbox
from loopline_odometry.uplink.kept import Retention
from loopline_odometry.uplink.spool import Spool
from loopline_shared import runtime
from loopline_shared.judging.admission import find_defect
from loopline_shared.messages import Ack, Upload
from loopline_shared.store.keyframe_log import KeyframeGone
from loopline_shared.store.map_view import MapView
from loopline_shared.store.packs.saved_store import SavedStore
from loopline_shared.store.redis import MapStates, Superseded, WorkQueue, work
from loopline_shared.store.redis.images import backups, catalog, snapshots
from loopline_shared.store.redis.images.saving import save_store
from loopline_shared.store.redis.rewinds import RewindWatch
from loopline_shared.transport.channel import Channel


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(outbox, "UPLINK", replace(outbox.UPLINK, asking_interval=0))
    monkeypatch.setattr(runtime, "PULSE_SECONDS", 0.05)
    monkeypatch.setattr(work, "WORK_QUEUE", replace(work.WORK_QUEUE, rescan_interval=0))


class Robot:
    """A real spool and outbox. `ask` takes an Upload to the server, and returns its Ack."""

    def __init__(self, folder, ask, kept_bytes=10**9):
        self.spool = Spool(folder, 10**9, Retention("default", "robot", kept_bytes, 3600))
        self.outbox, self._ask, self.made = outbox.Outbox(self.spool), ask, 0

    def drive(self, count, ends=False):
        for index in range(self.made, self.made + count):
            self.spool.append(keyframe(index))
        self.made += count
        if ends:
            self.spool.append(end_of(keyframe(0)))
        while upload := self.outbox.due():
            self.outbox.sent()
            self.outbox.acknowledge(self._ask(upload))
            if not len(self.spool):
                break


def directly(store):
    return lambda upload: Ack(batch=upload.batch, stored=store.write([upload])[0])


def stored_indices(store):
    return [each.index for each in store.map("default").keyframes(0, 10**6)]


class Journal:
    """Copies and puts back Redis's own files, as an operator does by hand."""

    def __init__(self, site):
        self._site, self._files = site, site.folder / "store/appendonlydir"
        self._start()

    def _start(self):
        self._process = self._site.start_store()
        wait_for(lambda: self._site.read(lambda records: records.node_count()) is not None, pause=0.01)

    def copy(self):
        shutil.copytree(self._files, self._site.folder / "copy", dirs_exist_ok=True)

    def restart(self, from_copy=True):
        self._process.kill()
        self._process.wait()
        if from_copy:
            shutil.copytree(self._site.folder / "copy", self._files, dirs_exist_ok=True)
        self._start()


def test_running_services_follow_each_kind_of_restore_and_the_robot_fills_the_gap(tmp_path, caplog):
    names = "maps", "loops", "graph", "gateway"
    with Site(tmp_path, **{"storage.url": str(tmp_path / "cold")}) as site:
        journal, port = Journal(site), site.ports["http"]
        uplink = Channel("dealer", 10).dial(site.settings["network.uplink"])
        site.callback(uplink.close)
        robot = Robot(tmp_path / "spool", lambda upload: uplink.send(upload, 60) and uplink.receive(60))
        client = Client(f"http://127.0.0.1:{port}")

        def is_solved(indices, ends=0):
            solution = site.read(lambda records: records.solution())
            is_there = solution and (solution.nodes, solution.ended_runs) == (len(indices), ends)
            return is_there and stored_indices(site.store) == list(indices)

        def noticed(times):
            logged = [each.name for each in caplog.records if "reloading the maps" in each.message]
            return all(logged.count(name) >= times for name in names)

        with serving(site, *names) as runtimes:
            robot.drive(5)
            wait_for(lambda: is_solved(range(5)) and get(Here, port, "/readyz"))
            wait_for(lambda: len(site.store.redis.keys("loopline:witness:*")) == len(names))
            assert client.status()["store"] == {"reloaded_at": None, "reloads": 0}
            journal.copy()
            client.backup(tmp_path / "site.tar")
            restores = (lambda: client.restore_backup(tmp_path / "site.tar", replace=True), journal.restart)
            for times, restore in enumerate((*restores, site.store.redis.flushall), 1):
                robot.drive(4)
                wait_for(lambda: is_solved(range(robot.made)))
                assert len(client.trajectory()) == robot.made
                restore()
                robot.drive(2)  # so the store is soon longer than it was
                wait_for(lambda times=times: is_solved(range(robot.made)) and noticed(times), 60)
                assert len(client.trajectory()) == robot.made
                assert client.status()["store"]["reloads"] == times
            assert client.status()["store"]["reloaded_at"] > (tmp_path / "site.tar").stat().st_mtime
            metrics = httpx.get(f"http://127.0.0.1:{port}/metrics", trust_env=False).text
            assert "loopline_store_reloads_total 3.0" in metrics and "lacks keyframes" not in caplog.text
            wait_for(lambda: site.store.redis.hexists("loopline:cold", "location"), 60)

            robot.spool.kept.trim(4 * 4096)
            first_kept = robot.spool.kept.forgotten + 1
            client.restore_backup(tmp_path / "site.tar", replace=True)
            robot.drive(1, ends=True)
            wait_for(lambda: is_solved([*range(5), *range(first_kept, robot.made)], ends=1), 60)
            assert f"lacks keyframes 5 to {first_kept - 1} of robot/one" in caplog.text
            lost = runtimes["maps"].counters["missing_keyframes"], robot.outbox.counters["lost_records"]
            assert lost == (first_kept - 5, first_kept - 5)

            assert uplink.send(Upload(batch=7, keyframes=[keyframe(3, run="old")], ends=[]), 60)  # an older robot's
            assert uplink.receive(60) == Ack(batch=7)
            wait_for(lambda: "lacks keyframes 0 to 2 of robot/old" in caplog.text, 60)


def test_a_restarted_redis_takes_no_stale_write_and_only_a_rewind_counts_and_only_once(tmp_path):
    with Site(tmp_path) as site:
        journal, store, watches = Journal(site), site.store, [RewindWatch(), RewindWatch()]

        def look():
            return [watch.look(store.redis.pipeline()) for watch in watches]

        fill(store, 3)
        look()
        journal.copy()
        journal.restart(from_copy=False)
        assert (look(), store.reloads().reloads) == ([False, False], 0)
        stale = MapStates(store, lambda records: records).get("default")
        journal.restart()
        with pytest.raises(Superseded):  # before any service has looked
            stale.put_labelled_to("robot/one", 99)
        newcomer = RewindWatch()
        assert not any(newcomer.look(store.redis.pipeline()) for _ in range(9))
        assert (look(), look(), store.reloads().reloads) == ([True, True], [False, False], 1)


def test_a_view_that_is_ahead_of_the_store_says_so(store):
    records = store.map("default")
    publish(records, fill(store, 3))
    view = MapView(records).refresh()
    store.redis.flushall()
    with pytest.raises(KeyframeGone, match="put back"):
        view.refresh()


def test_a_job_from_before_a_restore_holds_up_no_other_and_ends_no_other(store):
    robot, queue = Robot(store.cold.outside().path / "spool", directly(store)), WorkQueue(store, "detector")
    robot.drive(1)
    snapshots.make_snapshot(store, "default", "early")
    robot.drive(2)
    queue.defer(late := queue.take(0.01)[-1])
    snapshots.restore_snapshot(store, "default", "early")
    robot.drive(2)
    late.map.drop_job(late.node)
    assert [job.node for job in queue.take(0.01)] == [0, 1, 2]


def test_a_robot_does_not_undo_what_was_asked_for(store, tmp_path):
    robot = Robot(tmp_path / "spool", directly(store))
    robot.drive(2)
    snapshots.make_snapshot(store, "default", "early")
    robot.drive(2)
    snapshots.restore_snapshot(store, "default", "early")
    robot.drive(1)
    assert (stored_indices(store), store.reloads().reloads) == ([0, 1, 4], 1)
    save_store(store, saved := SavedStore(tmp_path / "saved"))
    assert saved.manifest.receipts == {"default": {f"robot/{robot.spool.kept.spool_id}": 4}}
    catalog.delete_map(store, "default")
    robot.drive(1)
    assert stored_indices(store) == [5]


def test_an_end_is_not_stored_ahead_of_its_keyframes_and_a_parked_robot_sends_again(store, tmp_path):
    seen = []

    def ask(upload):
        ack = directly(store)(upload)
        seen.append(store.map("default").counts()[:2])
        return ack

    robot = Robot(tmp_path / "spool", ask)
    robot.drive(2)
    store.redis.flushall()
    robot.drive(0, ends=True)
    store.redis.flushall()
    robot.drive(0)
    assert seen == [(0, 2), (0, 0), (1, 2), (0, 0), (1, 2)]


@settings(max_examples=15)
@given(
    steps=st.lists(st.sampled_from(["drive", "drive", "lose an answer", "back up", "restore", "reboot"]), max_size=9)
)
def test_no_order_of_backups_restores_and_reboots_loses_or_repeats_a_keyframe(store, tmp_path_factory, steps):
    store.redis.flushall()
    store.cold.announce()
    folder, archives = tmp_path_factory.mktemp("spool"), []
    robot = Robot(folder, directly(store))
    robot.drive(1)
    for step in ["back up", *steps]:
        if step == "drive":
            robot.drive(2)
        elif step == "lose an answer":
            robot.spool.append(keyframe(robot.made))
            robot.made += 1
            store.write([robot.outbox.due()])
            robot.outbox.sent()
            robot.outbox.connection_was_cut()
        elif step == "back up":
            with backups.backing_up(store) as (_, pieces):
                archives.append(b"".join(pieces))
        elif step == "restore":
            archive = io.BytesIO(archives[robot.made % len(archives)])
            backups.restore_backup(store, archive, find_defect, "hisc", replace=True)
        else:
            robot.spool.close()
            made, robot = robot.made, Robot(folder, directly(store))
            robot.made = made
    robot.drive(0)
    robot.spool.close()
    assert (stored_indices(store), robot.outbox.counters["lost_records"]) == (list(range(robot.made)), 0)

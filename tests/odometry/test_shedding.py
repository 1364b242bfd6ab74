import os

import numpy as np
import pytest
from support.records import keyframe

from loopline_odometry.uplink.outbox import Outbox
from loopline_odometry.uplink.shedding import Shedder, merged, thinned
from loopline_odometry.uplink.spool import Spool, to_file
from loopline_shared.geometry.time import SECOND
from loopline_shared.judging.admission import find_defect
from loopline_shared.messages import Ack, EndOfRun, Fix, Keyframe

CAP = 100_000


@pytest.fixture(autouse=True)
def without_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)


def end(run="one"):
    return EndOfRun(map="default", robot="robot", run=run, input_ended=True, scans=0, cpu_seconds=0.0, warnings=[])


def on_disk(folder):
    return sum(max(path.stat().st_blocks * 512, path.stat().st_size) for path in [folder, *folder.iterdir()])


def delivered(spool):
    records = []
    while batch := spool.oldest(10**9):
        records += batch.values()
        for number in batch:
            spool.remove(number)
    return records


def shed(folder, records):
    spool = Spool(folder, CAP)
    shedder = Shedder(spool)
    for record in records:
        shedder.append(record)
        assert on_disk(folder) <= CAP
    return spool, +shedder.losses


def test_clouds_go_before_any_keyframe_and_the_newest_first(tmp_path):
    spool, losses = shed(tmp_path, [keyframe(index, points=1200) for index in range(14)])
    found = delivered(spool)
    has_cloud = [each.cloud is not None for each in found]
    assert [each.index for each in found] == list(range(14))
    assert has_cloud == sorted(has_cloud, reverse=True)
    assert 0 < sum(has_cloud) < 7
    assert losses == {"shed_clouds": 14 - sum(has_cloud)}


@pytest.mark.parametrize(("count", "loses_poses"), [(40, False), (400, True)])
def test_a_long_outage_stays_within_the_cap_and_keeps_the_chain(tmp_path, caplog, count, loses_poses):
    made = [keyframe(index, points=1200, cpu_seconds=1.0) for index in range(count)]
    spool, losses = shed(tmp_path, [*made, end()])
    *found, last = delivered(spool)
    stamps = np.concatenate([each.scan_stamps for each in found])
    assert (found[0].index, found[-1].index, last) == (0, count - 1, end())
    assert (np.diff(stamps) > 0).all()
    assert all(each.scan_stamps[-1] == each.stamp and not find_defect(each) for each in found)
    assert sum(each.cpu_seconds for each in found) == count
    assert (losses["merged_keyframes"], losses["shed_poses"]) == (count - len(found), count - len(stamps))
    assert (len(stamps) < count, "are now lost" in caplog.text) == (loses_poses, loses_poses)


def test_a_batch_in_flight_is_not_merged_with_what_follows_it(tmp_path):
    spool = shed(tmp_path, [keyframe(index) for index in range(20)])[0]
    outbox, shedder = Outbox(spool), Shedder(spool)
    upload = outbox.due()
    outbox.sent()
    for index in range(20, 45):
        shedder.append(keyframe(index))
    outbox.acknowledge(Ack(batch=upload.batch))
    stamps = np.concatenate([each.scan_stamps for each in upload.keyframes + delivered(spool)])
    assert stamps.tolist() == [(index + 1) * SECOND for index in range(45)]


def test_shedding_goes_on_after_a_restart(tmp_path):
    shed(tmp_path, [keyframe(index, points=1200) for index in range(7)])[0].close()
    spool, losses = shed(tmp_path, [keyframe(index) for index in range(7, 18)])
    assert [each.index for each in delivered(spool)] == list(range(18))
    assert set(losses) == {"shed_clouds"}


def test_records_of_a_recording_or_of_version_1_stay_whole(tmp_path):
    old = [to_file(keyframe(index, run="old", points=1200)) for index in range(6)]
    for number, content in enumerate(old):
        (tmp_path / f"{number:012d}.record").write_bytes(content)
    spool = shed(tmp_path, [keyframe(index, points=1200) for index in range(50)])[0]
    assert [to_file(each) for each in delivered(spool)[:6]] == old


def test_the_end_of_a_run_is_never_shed(tmp_path):
    spool = Spool(tmp_path, CAP)
    shedder = Shedder(spool)
    for run in map(str, range(30)):
        shedder.append(keyframe(0, run=run))
        shedder.append(end(run))
    found = delivered(spool)
    assert [each.run for each in found if isinstance(each, EndOfRun)] == list(map(str, range(30)))
    assert shedder.losses["shed_poses"] == 30 - sum(isinstance(each, Keyframe) for each in found) > 20


def test_a_merged_step_is_as_uncertain_as_both():
    covariance = np.diag([0, 0, 1e-4, 1e-2, 1e-2, 1e-2])
    both = merged(keyframe(1, motion_covariance=covariance), keyframe(4, motion_covariance=covariance))
    # An error of heading in the first step moves the end of the second, 3 m on, sideways.
    assert both.motion_covariance.diagonal() == pytest.approx([0, 0, 2e-4, 2e-2, 2e-2 + 9e-4, 2e-2])


def test_a_thinned_keyframe_keeps_the_scans_around_its_fix():
    stamps = np.arange(1, 201) * SECOND
    fixes = [Fix(stamp=at * SECOND + 1, latitude=47, longitude=8, altitude=0, sigma=np.ones(3)) for at in (20, 77)]
    kept = thinned(keyframe(199, scan_stamps=stamps, scan_poses=np.tile(np.eye(4), (200, 1, 1)), fixes=fixes), 4096)
    assert len(to_file(kept)) <= 4096
    assert [fix.stamp for fix in kept.fixes] == [77 * SECOND + 1]
    assert {77, 78, 200} <= set(kept.scan_stamps // SECOND)

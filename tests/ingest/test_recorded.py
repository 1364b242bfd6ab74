"""What odometry's recorder writes, ingest reads back."""

import dataclasses
import errno
import os
import threading

import numpy as np
import pytest
from support import scenes
from support.bags import Read

from loopline_ingest.formats import open_recording
from loopline_ingest.recording import ImuSample, Notes
from loopline_odometry import recorder as recorder_module
from loopline_odometry.recorder import Recorder
from loopline_odometry.thresholds import RECORDER
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import from_row
from loopline_shared.messages import EndOfInput, Fix, Imu, Problem, Rig, Scan, Wheels
from loopline_shared.messages.wire import to_record

RIG = Rig(session="a", live=True, imu_from_lidar=from_row([0.1, 0.2, 0.3, 0, 0, 0.6, 0.8]), elevation_correction=0.003)
NO_RESERVE = dataclasses.replace(RECORDER, least_free_bytes=0)


@pytest.fixture(autouse=True)
def any_disk_will_do(monkeypatch):
    monkeypatch.setattr(recorder_module, "RECORDER", NO_RESERVE)


@pytest.fixture(scope="module")
def messages():
    """A second of every sensor. As from a Sender, IMU samples come before the first Rig."""
    made = []
    for message in scenes.street(beams=4, columns=100).messages(1.0):
        if isinstance(message, Scan):
            stamp = message.stamp
            fix = Fix(stamp=stamp, latitude=49.1, longitude=8.4, altitude=110, sigma=[1, 2, 3], antenna=[0, 0.5, 1])
            made += [Wheels(stamp=stamp, speed=6.1, lateral_speed=0.2), fix, RIG]
            message = message.model_copy(update={"stamp_if_deskewed": stamp - 50})
        made.append(message)
    assert isinstance(made[0], Imu)
    return made


def record(folder, messages):
    recorder = Recorder(folder)
    for message in messages:
        recorder.add(message)
    recorder.close()
    return recorder


def records_of(messages, kind):
    return [to_record(message) for message in messages if isinstance(message, kind)]


def test_every_reading_comes_back_as_it_was(tmp_path, messages):
    problem = Problem(code="fixed_frame", start=0, end=1, message="the scans do not move with the sensor")
    record(tmp_path, [*messages, EndOfInput(warnings=["a packet was lost"], problems=[problem])])
    recording = open_recording(InputSettings(path=str(tmp_path)), notes := Notes())
    readings = list(recording.readings)
    for kind in (Scan, Wheels, Fix):
        assert records_of(readings, kind) == records_of(messages, kind) != []
    samples = [reading for reading in readings if isinstance(reading, ImuSample)]
    for found, field in zip(zip(*samples, strict=True), Imu.model_fields, strict=True):
        assert np.array_equal(found, np.concatenate([getattr(m, field) for m in messages if isinstance(m, Imu)]))
    assert to_record(recording.rig) == to_record(RIG.model_copy(update={"session": "", "live": False}))
    assert (recording.scan_count, recording.has_imu) == (10, True)
    assert (notes.warnings, list(notes.problems.values())) == (["a packet was lost"], [problem])


def test_settings_leave_sensors_out_and_override_extrinsics(tmp_path, messages):
    record(tmp_path, messages)
    bare = Read(tmp_path, use_imu=False, use_gnss=False, use_wheels=False)
    assert {type(message) for message in bare.messages} == {Scan} and not bare.recording.has_imu
    changed = Read(tmp_path, imu_from_lidar=[0, 0, 0, 0, 0, 0, 1], gnss_antenna=[1, 2, 3], imu_clock_offset=0.1)
    assert np.array_equal(changed.recording.rig.imu_from_lidar, np.eye(4))
    assert changed.fixes[0].antenna.tolist() == [1, 2, 3]
    assert "input.imu_clock_offset is not used" in changed.warnings


def test_each_session_and_each_start_has_its_own_file(tmp_path, messages):
    first, second, third = 15, 30, 40  # between two scans
    other = Rig(session="b")
    record(tmp_path, [*messages[:first], *(other if message is RIG else message for message in messages[first:second])])
    record(tmp_path, messages[second:third])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["000001.frames", "000002.frames", "000003.frames"]
    whole = Read(tmp_path)
    assert records_of(whole.scans, Scan) == records_of(messages[:third], Scan)
    assert "000002.frames has other extrinsics" in whole.warnings
    assert records_of(Read(tmp_path / "000002.frames").scans, Scan) == records_of(messages[first:second], Scan)


def test_a_damaged_file_gives_all_that_is_whole(tmp_path, messages):
    record(tmp_path, messages)
    path, scans = tmp_path / "000001.frames", records_of(messages, Scan)
    content = bytearray(path.read_bytes())
    content[content.index(scans[2]) + 500] ^= 1
    path.write_bytes(content[: content.index(scans[8]) + 500])
    read = Read(tmp_path)
    assert records_of(read.scans, Scan) == scans[:2] + scans[3:8]
    assert "cut short" in read.warnings and "skipped damaged messages: 1" in read.warnings


@pytest.mark.parametrize(
    ("content", "cause"), [(b"", "holds no scan"), (b"LOOPREC2", "upgrade Loopline"), (b"hello", "is not a recording")]
)
def test_a_file_that_cannot_be_read_is_named(tmp_path, content, cause):
    (tmp_path / "000001.frames").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        Read(tmp_path)


def test_recording_goes_on_after_the_disk_was_full(tmp_path, messages, monkeypatch, caplog):
    scans, write = records_of(messages, Scan), os.pwrite
    is_full = False

    def fills_within_two_scans(handle, content, offset):
        nonlocal is_full
        if is_full:
            is_full = False
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        is_full = content.endswith((scans[3], scans[9]))
        return write(handle, content[:2000] if is_full else content, offset)

    monkeypatch.setattr(os, "pwrite", fills_within_two_scans)
    assert record(tmp_path, messages).lost_scans == 2
    assert caplog.text.count("No space left on device") == 1
    read = Read(tmp_path)
    assert records_of(read.scans, Scan) == scans[:3] + scans[4:9] and not read.warnings


def test_the_last_of_the_disk_is_left_to_the_map(tmp_path, messages, monkeypatch, caplog):
    monkeypatch.setattr(recorder_module, "RECORDER", dataclasses.replace(RECORDER, least_free_bytes=10**18))
    assert record(tmp_path, messages).lost_scans == 10
    assert "the disk is full" in caplog.text and not any(tmp_path.iterdir())


def test_a_stalled_disk_costs_scans_and_never_holds_up_the_caller(tmp_path, messages, monkeypatch, caplog):
    monkeypatch.setattr(recorder_module, "RECORDER", dataclasses.replace(NO_RESERVE, most_waiting_bytes=40_000))
    has_recovered, write = threading.Event(), os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda *arguments: has_recovered.wait() and write(*arguments))
    recorder = Recorder(tmp_path)
    for message in messages:
        recorder.add(message)
    lost = recorder.lost_scans
    has_recovered.set()
    recorder.close()
    read = Read(tmp_path)
    assert 0 < lost < 10 and len(read.scans) == 10 - lost and len(read.fixes) >= len(read.scans)
    assert "the disk is too slow" in caplog.text

"""`loopline up --record`, with real processes."""

import json
import socket

import numpy as np
import pytest
from support import scenes
from support.bags import Read
from support.processes import Running, wait_for

import loopline as api
from loopline.commands.up import recording_folder
from loopline.dense.reading.source import open_source
from loopline.launch.live_recording import LiveRecording
from loopline.results.folder import ResultFolder
from loopline.results.recording import find_recording
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.messages import Imu, Scan


def test_a_recorded_run_that_is_killed_resumed_and_moved_has_all_its_scans(tmp_path):
    drive, result = scenes.street(beams=16, columns=400), tmp_path / "site"
    messages = list(drive.messages(2.0))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        sensors = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    command = ("up", "--record", "--dir", result, "--port", 0, "--no-loops", "--set", f"network.sensors={sensors}")

    def send(up, part):
        http = up.http()
        with api.Sender(sensors, drive.imu_from_lidar, live=False) as sender:
            for each in part:
                if isinstance(each, Imu):
                    sender.send_imu(each.stamps / 1e9, each.acceleration, each.angular_velocity)
                else:
                    sender.send_scan(each.stamp / 1e9, each.points, each.offsets, each.intensity)
        wait_for(lambda: http.get("/v1/pose").json().get("stamp", 0) > part[-1].stamp / 1e9 - 0.01)
        return api.Client(str(http.base_url))

    with Running(*command) as up:
        client = send(up, messages[:20])
        wait_for(lambda: len(client.trajectory()) == 10)
        up.kill()
        wait_for(lambda: not up.family())
    assert len(Read(find_recording(result, InputSettings(), None).input.path).scans) == 10
    with Running(*command) as up:
        send(up, messages[20:])
        assert up.stop() == 0

    moved = result.rename(tmp_path / "moved")
    found = find_recording(moved, InputSettings(), None)
    assert len(found.run_ids) == 2 and found.run_ids == json.loads((moved / "summary.json").read_text())["run_ids"]
    scans = [each for each in messages if isinstance(each, Scan)]
    read = Read(found.input.path)
    assert np.allclose(read.recording.rig.imu_from_lidar, drive.imu_from_lidar)
    assert all(np.array_equal(ours.points, sent.points) for ours, sent in zip(read.scans, scans, strict=True))
    source = open_source(moved)
    assert len(list(source.sweeps())) == len(source.stamps) >= 10


def test_what_cannot_be_recorded_is_refused_with_the_cause(tmp_path):
    def check(folder, *, is_resumed=False, source=None):
        recording = LiveRecording(InputSettings(path=source, record=str(tmp_path / folder)))
        recording.check_writable(ResultFolder(tmp_path), is_resumed=is_resumed)

    (tmp_path / "old").mkdir()
    (tmp_path / "old/000001.frames").touch()
    check("old", is_resumed=True, source="ros2://")
    for folder, cause in {"old": "already holds", "old/000001.frames/a": "is a file", "store/a": "map alone"}.items():
        with pytest.raises(InputError, match=cause):
            check(folder)
    with pytest.raises(InputError, match="is a recording already"):
        check("new", source="drive.bag")
    with pytest.raises(InputError, match="--record needs a folder"):
        recording_folder(None, None, True)

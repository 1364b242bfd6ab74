"""`loopline up --record`, with real processes."""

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
from loopline_shared.config.layers import read_saved_settings
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.messages import Imu, Scan


def test_a_dense_map_finds_every_scan_of_a_recorded_run_that_was_moved(tmp_path):
    drive, result = scenes.street(beams=16, columns=400), tmp_path / "site"
    messages = list(drive.messages(1.0))
    scans = [each for each in messages if isinstance(each, Scan)]
    with socket.create_server(("127.0.0.1", 0)) as probe:
        sensors = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    flags = ("--port", 0, "--no-loops", "--set", f"network.sensors={sensors}")
    with Running("up", "--record", "--dir", result, *flags) as up:
        http = up.http()
        up.expect("Recording the input in")
        with api.Sender(sensors, drive.imu_from_lidar, live=False) as sender:
            for each in messages:
                if isinstance(each, Imu):
                    sender.send_imu(each.stamps / 1e9, each.acceleration, each.angular_velocity)
                else:
                    sender.send_scan(each.stamp / 1e9, each.points, each.offsets, each.intensity)
        wait_for(lambda: http.get("/v1/pose").json().get("stamp", 0) > scans[-1].stamp / 1e9 - 0.01)
        # What a kill would leave is on disk already.
        wait_for(lambda: len(Read(find_recording(result, InputSettings(), None).input.path).scans) == len(scans))
        assert up.stop() == 0

    source = open_source(result.rename(tmp_path / "moved"))
    assert read_saved_settings(tmp_path / "moved/config.yaml").input.record is None
    for sweep, sent in zip(source.sweeps(), scans, strict=True):
        assert abs(sweep.stamp - sent.stamp) < 1000 and np.array_equal(sweep.points, sent.points)


def test_a_resumed_map_names_the_runs_that_were_recorded(tmp_path):
    def start(own_runs):
        recording = LiveRecording(InputSettings(record=str(tmp_path / "recording")))
        recording.begin(ResultFolder(tmp_path), own_runs)
        return recording

    def finish(recording, run_id):
        (tmp_path / "recording" / f"{run_id}.frames").write_text(run_id)
        recording.finish(ResultFolder(tmp_path), [run_id])
        return find_recording(tmp_path, InputSettings(), None).run_ids

    (tmp_path / "recording").mkdir()
    start([])  # and killed, after run a
    assert finish(start(["a"]), "b") == ["a", "b"]
    assert finish(start(["a", "b", "unrecorded"]), "c") == ["a", "b", "c"]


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

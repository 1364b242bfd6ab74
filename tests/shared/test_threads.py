"""No thread of a service may end unnoticed."""

import logging
import signal
import threading
from dataclasses import replace

import numpy as np
from support.processes import wait_for
from support.records import keyframe
from support.site import Site
from support.threaded import serving

from loopline.commands.service import run_service
from loopline_maps import service as maps_service
from loopline_odometry import recorder
from loopline_shared.config.settings import Settings
from loopline_shared.messages import Rig, Scan, Upload
from loopline_shared.store.redis import Leases


def test_labelling_outlives_an_unexpected_error(tmp_path, monkeypatch, caplog):
    class FailsOnce:
        def __init__(self, records):
            self._name = records.name

        def work(self):
            attempts.append(self._name)
            if attempts == ["a"]:
                raise ZeroDivisionError("unforeseen")
            return ()

    attempts = []
    monkeypatch.setattr(maps_service, "_labelling_of", FailsOnce)
    monkeypatch.setattr(
        maps_service, "SERVICE", replace(maps_service.SERVICE, labelling_retry=0, labelling_seconds=0.01)
    )
    with Site(tmp_path) as site:
        site.start_store()
        uploads = [Upload(batch=0, keyframes=[keyframe(0, map=name) for name in "ab"], ends=[])]
        wait_for(lambda: site.read(lambda _: site.store.write(uploads)))
        with serving(site, "maps") as runtimes:
            wait_for(lambda: attempts[:3] == ["a", "b", "a"], 60)
    assert runtimes["maps"].counters["labelling_failures"] == 1
    assert "cannot label map a" in caplog.text and "unforeseen" in caplog.text


def test_a_service_whose_thread_dies_stops_with_an_error(redis_url, monkeypatch, capsys):
    monkeypatch.setattr(Leases, "renew", lambda _: 1 / 0)
    # The service takes these over.
    monkeypatch.setattr(threading, "excepthook", threading.excepthook)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)
    ports = {f"network.{name}": "tcp://127.0.0.1:0" for name in ("uplink", "queries")}
    statuses, settings = [], Settings().changed({"network.redis": redis_url} | ports)
    threading.Thread(target=lambda: statuses.append(run_service("maps", settings)), daemon=True).start()
    assert wait_for(lambda: statuses, 60) == [1]
    assert "ZeroDivisionError" in capsys.readouterr().err


def test_the_recorder_outlives_an_unexpected_error(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(recorder._SessionFile, "append", lambda *_: 1 / 0)
    writer = recorder.Recorder(tmp_path)
    for message in (Rig(session="one"), *(Scan(stamp=stamp, points=np.zeros((1, 3))) for stamp in (1, 2))):
        writer.add(message)
    wait_for(lambda: writer.lost_scans == 2, 60)
    writer.close()
    assert "division by zero" in caplog.text

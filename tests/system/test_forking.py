"""Services that are forks of the launcher."""

import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from support.processes import Running, wait_for

from loopline.launch.child import Child
from loopline.launch.stack import Stack
from loopline_shared.config.settings import Settings


def has_loaded(pid, library):
    return library in Path(f"/proc/{pid}/maps").read_text()


def store_settings(running):
    store = running.child("store")
    return Path(running.family()[store].split()[-1]).read_text()


def test_a_run_forks_its_services_and_starts_the_gateway_for_the_first_client(lap_bag, tmp_path):
    with Running("run", lap_bag, "-o", tmp_path / "result", "--set", "input.speed=0.1") as run:
        gateway, graph = run.child("gateway"), run.child("graph")
        wait_for(lambda: has_loaded(graph, "gtsam"))
        assert run.family()[graph].strip() == "loopline service graph"  # a command would have --config
        assert not has_loaded(gateway, "httptools")
        assert not any("result" in str(file.resolve()) for file in Path(f"/proc/{gateway}/fd").iterdir())  # its lock
        assert run.http().get("/v1/status").is_success
        assert has_loaded(gateway, "httptools") and "appendfsync always" in store_settings(run)


@pytest.mark.parametrize(("command", "sync"), [(("run", "-o"), "no"), (("up", "--port", 0, "--dir"), "always")])
def test_only_a_run_at_full_speed_leaves_its_journal_unsynced(lap_bag, tmp_path, command, sync):
    with Running(command[0], lap_bag, *command[1:], tmp_path / "result", "--set", "input.speed=0") as running:
        assert f"appendfsync {sync}" in store_settings(running)


def test_a_launcher_with_another_thread_runs_the_command_instead():
    settings, done = Settings().changed({"network.http_port": 0, "input.path": "none"}), threading.Event()
    threading.Thread(target=done.wait, daemon=True).start()
    with Stack(settings, None, lambda *line: None) as stack:
        stack.start_gateway_when_asked_for()
        gateway = stack.children["gateway"]
        assert isinstance(gateway.process, subprocess.Popen)
        gateway.process.send_signal(signal.SIGKILL)
        assert "SIGKILL" in str(gateway.failure())
    done.set()


def test_a_log_is_read_whole_however_it_is_cut():
    program = r"""
import os
for piece in (b'{"level": "warning", "mess', b'age": "one"}\n' + b"x" * 3_000_000, b"\n\xff and no end"):
    os.write(1, piece)
os._exit(5)
"""
    lines = []
    child = Child("it", [sys.executable, "-c", program], {}, lambda *line: lines.append(line[1:]))
    child.wait(60)
    assert lines == [("warning", "one"), ("output", "x" * 3_000_000), ("output", "\ufffd and no end")]
    assert str(child.failure()).startswith("it stopped with status 5:\none\n")

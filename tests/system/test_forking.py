"""Services that are forked from one preloaded parent."""

import os
import signal
from pathlib import Path

from loopline.launch.forking import ForkedProcess
from loopline.launch.stack import Stack
from loopline_shared.config.settings import Settings


def test_forked_services_are_named_children_and_a_dead_fork_server_only_costs_time():
    settings = Settings().changed({"network.http_port": 0, "input.path": "none"})
    with Stack(settings, None, lambda *line: None) as stack:
        stack.start_store()
        stack.start("gateway", more_to_come=True)
        forked = stack.children["gateway"].process
        siblings = Path(f"/proc/self/task/{os.getpid()}/children").read_text().split()
        os.kill(next(int(pid) for pid in siblings if b"fork_server" in Path(f"/proc/{pid}/cmdline").read_bytes()), 9)
        stack.start("graph")
        stack.wait_until_ready("gateway", "graph")
        assert isinstance(forked, ForkedProcess) and str(forked.pid) in siblings
        assert Path(f"/proc/{forked.pid}/cmdline").read_bytes().startswith(b"loopline service gateway")
        assert not isinstance(stack.children["graph"].process, ForkedProcess)
        forked.send_signal(signal.SIGKILL)
        assert forked.wait() == -signal.SIGKILL and "SIGKILL" in str(stack.children["gateway"].failure())

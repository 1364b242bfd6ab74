"""Runs the real command line."""

import os
import re
import signal
import subprocess
import sys
import threading
import time
import uuid
from pathlib import Path

import httpx

COMMAND = [sys.executable, "-m", "loopline"]


def loopline(*arguments, env=None, timeout=600):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, env=os.environ | (env or {}))


def wait_for(condition, seconds=240, pause=0.05):
    """The limit only ends a hang; no test depends on how fast things go."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(pause)
    return result


class Running:
    """A loopline command in the background. Its descendants carry a mark, so that strays can be found."""

    def __init__(self, *arguments, env=None, prefix=()):
        self._mark = uuid.uuid4().hex
        self.process = subprocess.Popen(
            [*prefix, *COMMAND, *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=os.environ | {"TEST_MARK": self._mark} | (env or {}),
        )
        self.output = ""
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.kill()
        if error[0]:
            print(self.output)

    def _read(self):
        with self.process.stdout as lines:
            for line in lines:
                self.output += line

    def expect(self, pattern):
        wait_for(lambda: re.search(pattern, self.output) or not self._reader.is_alive())
        found = re.search(pattern, self.output)
        assert found, self.output
        return found

    def ready(self):
        self.expect(r"\bready\b")
        return self

    def http(self, **options):
        client = httpx.Client(base_url=self.expect(r"http://[\d.]+:\d+")[0], timeout=60, trust_env=False, **options)
        wait_for(lambda: is_ready(client))
        return client

    def wait(self):
        status = self.process.wait(300)
        self._reader.join()
        return status

    def stop(self, how=signal.SIGINT):
        self.process.send_signal(how)
        return self.wait()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def family(self):
        """Command lines by process id."""
        found = {}
        for entry in Path("/proc").glob("[0-9]*"):
            try:
                if self._mark.encode() in (entry / "environ").read_bytes():
                    found[int(entry.name)] = (entry / "cmdline").read_bytes().replace(b"\0", b" ").decode()
            except OSError:
                continue
        return found

    def child(self, name):
        words = "store.conf" if name == "store" else f"loopline service {name}"
        return wait_for(lambda: next((pid for pid, line in self.family().items() if words in line), None))


def is_ready(client):
    try:
        return client.get("/readyz").status_code == 200
    except httpx.TransportError:
        return False

"""Imports what services need once, and forks each of them. `forking.py` starts it and asks.

It is a process of its own because the launcher has threads, which a fork would not survive.
"""

import gc
import json
import os
import socket
import sys
import time
from contextlib import suppress
from importlib import import_module

from setproctitle import setproctitle

from loopline import cli
from loopline.launch.orphans import die_with
from loopline.thresholds import LAUNCH

LONGEST_MESSAGE = 1 << 16


def _preload(service: str) -> None:
    with suppress(Exception):  # the service meets the same error, and reports it
        import_module("loopline.commands.service")
        import_module(f"loopline_{service}.service")
        if "numba" in sys.modules:  # it would do this at each service's first kernel
            import_module("numba.core.registry").cpu_target.target_context.refresh()


def _fork_orphan(requests: socket.socket) -> bool:
    """Forks twice, so that the launcher adopts the new process, and tells it the id. Returns True in that process."""
    reader, writer = os.pipe()
    if go_between := os.fork():
        os.close(writer)
        os.waitpid(go_between, 0)
        requests.send(os.read(reader, LONGEST_MESSAGE) or b"0")
        os.close(reader)
        return False
    go_between = os.getpid()
    if service := os.fork():
        os.write(writer, b"%d" % service)
        os._exit(0)
    os.close(reader)
    os.close(writer)
    os.setpgid(0, 0)
    while os.getppid() == go_between:
        time.sleep(LAUNCH.adoption_poll_seconds)
    return True


def _wait_for_work(requests: socket.socket) -> list[str]:
    """Returns in each new process, with its arguments. The server itself exits when the launcher hangs up."""
    launcher = os.getppid()
    while (request := socket.recv_fds(requests, LONGEST_MESSAGE, 1))[0]:
        arguments, log = json.loads(request[0]), request[1][0]
        _preload(arguments[1])
        gc.freeze()  # a collection would write to every object, and so copy the pages that the services share
        if _fork_orphan(requests):
            die_with(launcher)
            for stream in (sys.stdout, sys.stderr):
                os.dup2(log, stream.fileno())
            os.close(log)
            return arguments
        os.close(log)
    os._exit(0)


if __name__ == "__main__":
    cli.use_one_thread()
    gc.disable()  # imports leave little garbage, and looking for it takes a tenth of their time
    with socket.socket(fileno=int(sys.argv[1])) as launcher_socket:
        sys.argv[1:] = _wait_for_work(launcher_socket)
    gc.enable()
    setproctitle(" ".join(["loopline", *sys.argv[1:3]]))
    cli.main()

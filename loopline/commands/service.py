"""Runs or checks one service for `loopline service`, and compiles the kernels for `loopline compile`."""

import os
import select
import socket
import time
from importlib import import_module
from pathlib import Path

from loopline.launch.preloading import importing
from loopline.thresholds import LAUNCH
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError, LooplineError, not_installed
from loopline_shared.runtime import SILENT_SECONDS, Runtime, pulse_file, read_link


def run_service(name: str, settings: Settings, *handed_over: socket.socket) -> int:
    if name == "odometry" and settings.map.localize and settings.map.folder:
        from loopline.localizing.sources import tiles_of  # the service itself reads only tiles

        settings = settings.changed({"map.folder": str(tiles_of(Path(settings.map.folder).expanduser()).path)})
    runtime = Runtime(name, settings)
    runtime.take_over_process()
    try:
        with importing():
            service = import_module(f"loopline_{name}.service")
        service.serve(runtime, *handed_over)
    except LooplineError as error:
        runtime.log.error("%s", error)
        return error.exit_status
    except ModuleNotFoundError as error:
        runtime.log.error("%s", not_installed(error))
        return InputError.exit_status
    except Exception:
        runtime.log.exception("crashed")
        return 1
    finally:
        runtime.forget_pulse()
    return int(runtime.has_failed)


def run_gateway_once_asked(settings: Settings, listener: socket.socket) -> int:
    """Waits for a client to connect, and only then imports and runs the gateway, which answers it."""
    poller = select.poll()
    poller.register(listener, select.POLLIN)
    poller.poll()
    return run_service("gateway", settings, listener)


def check_service(name: str, *, needs_link: bool = False) -> None:
    """Tells the state of odometry's link, but fails for it only with `needs_link`: a restart would not mend it."""
    if needs_link and name != "odometry":
        raise InputError(f"--check-link is for odometry; {name} has no link of a robot")
    pulse = pulse_file(name)
    if not pulse.exists() or time.time() - pulse.stat().st_mtime > LAUNCH.missed_pulses * SILENT_SECONDS:
        raise LooplineError(f"{name} is not at work on this host")
    link = read_link(name)
    state = ": ".join(filter(None, link or ["unknown"]))
    if needs_link and not (link and link.state == "connected"):
        raise LooplineError(f"{name} is at work, but its link is {state}")
    if link:
        print(f"{name} is at work, and its link is {state}")


def compile_all(*, robot_only: bool = False) -> None:
    """Compiles on several cores. The slowest parts go first."""
    from concurrent.futures import ProcessPoolExecutor  # which no service needs
    from multiprocessing import get_context

    server = [] if robot_only else ["loopline.dense", "loopline_loops", "loopline_maps"]
    packages = ["loopline_odometry", *server, "loopline_odometry.localization"]
    with ProcessPoolExecutor(min(os.cpu_count() or 1, LAUNCH.most_compilers), get_context("spawn")) as pool:
        list(pool.map(_warm_up, packages))


def _warm_up(package: str) -> None:
    import_module(f"{package}.warm_up").warm_up()

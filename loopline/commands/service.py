"""Runs or checks one service for `loopline service`, and compiles the kernels for `loopline compile`."""

import time
from importlib import import_module
from pathlib import Path

from loopline.thresholds import LAUNCH
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError, LooplineError, not_installed
from loopline_shared.runtime import SILENT_SECONDS, Runtime, pulse_file, read_link


def run_service(name: str, settings: Settings) -> int:
    if name == "odometry" and settings.map.localize and settings.map.folder:
        from loopline.localizing.sources import tiles_of  # the service itself reads only tiles

        settings = settings.changed({"map.folder": str(tiles_of(Path(settings.map.folder).expanduser()).path)})
    runtime = Runtime(name, settings)
    runtime.take_over_process()
    try:
        import_module(f"loopline_{name}.service").serve(runtime)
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
    robot = ["loopline_odometry", "loopline_odometry.localization"]
    server = ["loopline_loops", "loopline_maps", "loopline.dense"]
    for package in robot if robot_only else robot + server:
        import_module(f"{package}.warm_up").warm_up()

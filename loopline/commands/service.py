"""Runs or checks one service for `loopline service`, and compiles the kernels for `loopline compile`."""

import time
from importlib import import_module
from pathlib import Path

from loopline.thresholds import LAUNCH
from loopline_shared.config.settings import Settings
from loopline_shared.errors import LooplineError
from loopline_shared.runtime import SILENT_SECONDS, Runtime, pulse_file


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
    except Exception:
        runtime.log.exception("crashed")
        return 1
    finally:
        runtime.forget_pulse()
    return int(runtime.has_failed)


def check_service(name: str) -> None:
    pulse = pulse_file(name)
    if not pulse.exists() or time.time() - pulse.stat().st_mtime > LAUNCH.missed_pulses * SILENT_SECONDS:
        raise LooplineError(f"{name} is not at work on this host")


def compile_all() -> None:
    for service in ("odometry", "odometry.localization", "loops", "maps"):
        import_module(f"loopline_{service}.warm_up").warm_up()
    import_module("loopline.dense.warm_up").warm_up()

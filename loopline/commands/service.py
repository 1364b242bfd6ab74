"""Runs or checks one service for `loopline service`, and compiles the kernels for `loopline compile`."""

import time
from importlib import import_module
from pathlib import Path

from loopline.thresholds import LAUNCH
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError, LooplineError, not_installed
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
    except ModuleNotFoundError as error:
        runtime.log.error("%s", not_installed(error))
        return InputError.exit_status
    except Exception:
        runtime.log.exception("crashed")
        return 1
    finally:
        runtime.forget_pulse()
    return 0


def check_service(name: str) -> None:
    pulse = pulse_file(name)
    if not pulse.exists() or time.time() - pulse.stat().st_mtime > LAUNCH.missed_pulses * SILENT_SECONDS:
        raise LooplineError(f"{name} is not at work on this host")


def compile_all(*, robot_only: bool = False) -> None:
    robot = ["loopline_odometry.warm_up", "loopline_odometry.localization.warm_up"]
    server = ["loopline_loops.warm_up", "loopline_maps.warm_up", "loopline.dense.clouds"]
    for module in robot if robot_only else robot + server:
        import_module(module).warm_up()

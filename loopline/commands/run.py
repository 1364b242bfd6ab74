"""Maps a recording to its end for `loopline run`."""

from loopline.launch.console import console, progress_bars, show_summary
from loopline.launch.mapping import Folders, Mapping
from loopline.results.folder import DENSE_MAP
from loopline.thresholds import LAUNCH
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError

_NOT_GOOD = 3  # the exit status under --strict
_INTERRUPTED = 130  # the exit status that shells give for SIGINT


def map_recording(settings: Settings, folders: Folders, *, strict: bool = False, dense: bool = False) -> int:
    """Maps the input, writes the result, and returns the exit status."""
    if not settings.input.path:
        raise InputError("INPUT is empty")
    if dense and (settings.map.localize or "://" in settings.input.path):
        raise InputError("--dense reads a recording again and maps it, so it goes with neither --localize nor a sensor")
    overrides = {"input.speed": settings.input.speed or 0, "network.http_port": 0, "spool.keep_megabytes": 0}
    with Mapping(settings, folders, overrides, is_batch=True) as mapping:
        console.print(f"  live view: {mapping.stack.url}", style="dim")
        _follow(mapping)
        was_interrupted = bool(mapping.stack.interrupts)
        if was_interrupted:
            console.print("Stopping; what is mapped so far is kept.")
            mapping.wind_down()
        summary = mapping.write_result(timed=True)
    if summary and folders.output:
        show_summary(summary, folders.output)
    elif not was_interrupted:
        raise InputError("; ".join([f"{settings.input.path} holds no scan that can be used", *mapping.causes]))
    if was_interrupted:
        return _INTERRUPTED
    if dense and folders.output:
        from loopline.commands.dense import DenseOptions, export_dense  # slow to import

        export_dense(folders.output, folders.output / DENSE_MAP, DenseOptions(), force=True)
    return _NOT_GOOD if strict and summary and summary["verdict"] != "good" else 0


def _follow(mapping: Mapping) -> None:
    stack = mapping.stack
    with progress_bars() as bars:
        scans = bars.add_task("scans", total=None)
        loops = bars.add_task("loops", total=None, visible=stack.settings.loops.enabled)
        while not stack.interrupts:
            if stack.is_running("ingest") and bars.disable:  # the work cannot be done, and nobody sees how far it is
                stack.watch(LAUNCH.progress_poll_seconds)
                continue
            if (progress := mapping.progress()).done:
                break
            bars.update(scans, completed=progress.scans, total=progress.scans_expected or None)
            bars.update(loops, completed=progress.searched, total=progress.keyframes or None)
            stack.watch(LAUNCH.progress_poll_seconds)

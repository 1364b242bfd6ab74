"""loopline run."""

import time
from pathlib import Path

from loopline.launch.console import console, progress_bars, show_log, show_summary
from loopline.launch.mapping import EndWatch, read_progress, start_mapping, wind_down, write_result
from loopline.launch.stack import Stack
from loopline.results.folder import ResultFolder
from loopline_shared.errors import InputError
from loopline_shared.settings import Settings

_INTERRUPTED = 130


def map_recording(settings: Settings, output: Path, *, force: bool) -> int:
    began = time.monotonic()
    if not settings.input.path:
        raise InputError("INPUT is empty")
    running = settings.changed({"input.speed": settings.input.speed or 0, "network.http_port": 0})
    with ResultFolder(output) as folder:
        folder.check_writable(force=force, source=Path(settings.input.path))
        with Stack(running, folder.store, show_log) as stack:
            start_mapping(stack, lambda: folder.create(settings))
            console.print(f"  live view: {stack.url}", style="dim")
            _follow(stack)
            if stack.interrupts:
                console.print("Stopping; what is mapped so far is kept.")
                wind_down(stack)
            summary = write_result(stack, folder, settings, began)
        if summary is None:
            warnings = folder.discard()
            if not stack.interrupts:
                raise InputError("; ".join([f"{settings.input.path} holds no scan that can be used", *warnings]))
        else:
            show_summary(summary, output)
    return _INTERRUPTED if stack.interrupts else 0


def _follow(stack: Stack) -> None:
    end = EndWatch(stack)
    with progress_bars() as bars:
        scans = bars.add_task("scans", total=None)
        loops = bars.add_task("loops", total=None, visible=stack.settings.loops.enabled)
        while not stack.interrupts and not (progress := read_progress(stack)).done:
            bars.update(scans, completed=progress.scans, total=progress.scans_expected or None)
            bars.update(loops, completed=progress.searched, total=progress.keyframes or None)
            end.check(progress)
            stack.watch(0.1)

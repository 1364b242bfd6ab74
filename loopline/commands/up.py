"""loopline up."""

from contextlib import nullcontext
from pathlib import Path

from loopline.launch.console import console, show_log, show_summary
from loopline.launch.mapping import read_progress, start_mapping, wind_down, write_result
from loopline.launch.stack import Stack
from loopline.results.folder import ResultFolder
from loopline_shared.settings import Settings


def run_until_stopped(settings: Settings, output: Path | None, *, force: bool) -> None:
    with ResultFolder(output) if output else nullcontext() as folder:
        if folder:
            folder.check_writable(force=force, source=Path(settings.input.path) if settings.input.path else None)
        with Stack(settings, folder.store if folder else None, show_log) as stack:
            start_mapping(stack, lambda: folder.create(settings) if folder else None)
            stack.wait_until_ready("gateway", "maps")
            _announce(stack, kept=folder is not None)
            _wait_for_interrupt(stack)
            if folder is None:
                return
            wind_down(stack)
            summary = write_result(stack, folder, settings)
        if summary:
            show_summary(summary, folder.path)
        else:
            folder.discard()
            console.print("Nothing was mapped.")


def _announce(stack: Stack, *, kept: bool) -> None:
    console.print(f"Loopline is up at {stack.url} (Ctrl-C stops it)", style="bold")
    if not stack.settings.input.path:
        network = stack.settings.network
        console.print(f"Waiting for sensors on {network.sensors}, or for a robot on {network.uplink}")
    if not kept:
        console.print("The map is discarded at the end; --dir DIR would keep it.", style="dim")


def _wait_for_interrupt(stack: Stack) -> None:
    told = not stack.settings.input.path
    while not stack.interrupts:
        stack.watch(0.2)
        if not told and (told := read_progress(stack).done):
            console.print("The input has ended; still serving.")

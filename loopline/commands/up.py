"""Runs all services until they are stopped, for `loopline up`."""

from pathlib import Path

from loopline.launch.console import console, show_summary
from loopline.launch.mapping import Folders, Mapping
from loopline.thresholds import LAUNCH
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError


def recording_folder(result: Path | None, named: Path | None, is_wanted: bool) -> str | None:
    """Returns where --dir, --record-to and --record say that the input is recorded."""
    if named or not is_wanted:
        return str(named) if named else None
    if not result:
        raise InputError("--record needs a folder: give --dir DIR, or --record-to DIR")
    return str(result / "recording")


def run_until_stopped(settings: Settings, folders: Folders) -> None:
    with Mapping(settings, folders, {}) as mapping:
        stack, network = mapping.stack, mapping.stack.settings.network
        stack.wait_until_ready("gateway", "maps", "odometry")
        console.print(f"Loopline is up at {stack.url} (Ctrl-C stops it)", style="bold")
        if mapping.is_resumed:
            unread = "; --map was read when it began, and is not read again" if folders.earlier else ""
            console.print(f"Resumed the map in {folders.output}{unread}. --force would replace it.")
        awaits_end = bool(settings.input.path)
        if not settings.input.path:
            console.print(f"Waiting for a Sender on {network.sensors}, or for a robot on {network.uplink}")
        if mapping.recording:
            console.print(f"Recording the input in {mapping.recording.path}")
        if not folders.output:
            console.print("The result is discarded at the end; --dir DIR would keep it.", style="dim")
        while not stack.interrupts:
            stack.watch(LAUNCH.idle_poll_seconds)
            if awaits_end and mapping.progress().done:
                awaits_end = False
                console.print("The input has ended; still serving.")
        if not folders.output:
            return
        mapping.wind_down()
        summary = mapping.write_result(timed=False)
    if summary:
        show_summary(summary, folders.output)
    else:
        console.print("Nothing was mapped.")

"""Simulates a drive for `loopline simulate`, and maps and serves one for `loopline demo`."""

import sys
import tempfile
from pathlib import Path

from loopline.commands.run import map_recording
from loopline.commands.serve import serve_result
from loopline.launch.console import console, progress_bars
from loopline.launch.mapping import Folders
from loopline.results.folder import ResultFolder
from loopline.simulator.bag import write_drive
from loopline.simulator.drives import block_drive
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError
from loopline_shared.transport.ports import listen


def simulate_drive(folder: Path, seed: int, seconds: float | None) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} already exists and is not an empty folder")
    scans = _simulate(folder, seed, seconds)
    console.print(f"Wrote {scans} scans to {folder / 'recording.bag'}, and their truth to truth.tum beside it.")


def run_demo(settings: Settings, output: Path, *, force: bool, any_port: bool) -> int:
    ResultFolder(output).check_writable(force=force, source=None)
    with tempfile.TemporaryDirectory(prefix="loopline-") as scratch:
        console.print("Simulating a drive round a block.")
        _simulate(Path(scratch), 1, None)
        status = map_recording(
            settings.changed({"input.path": f"{scratch}/recording.bag"}), Folders(output, force=force)
        )
    if status == 0 and sys.stdin.isatty() and sys.stdout.isatty():
        try:
            listen(settings.network.http_host, settings.network.http_port).close()
        except InputError:
            if any_port:
                settings = settings.changed({"network.http_port": 0})
        serve_result(output, settings)
    return status


def _simulate(folder: Path, seed: int, seconds: float | None) -> int:
    drive = block_drive(seed)
    count = drive.scan_count(seconds)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with progress_bars() as bars:
            task = bars.add_task("simulating", total=count)
            write_drive(drive, folder, seconds, lambda: bars.advance(task))
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    return count

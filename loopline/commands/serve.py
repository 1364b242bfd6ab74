"""loopline serve."""

import os
import shutil
from pathlib import Path

from loopline.launch.console import console, show_log
from loopline.launch.stack import Stack
from loopline.results.folder import ResultFolder
from loopline_shared.errors import InputError, LooplineError
from loopline_shared.settings import Settings


def serve_result(path: Path, asked: Settings) -> None:
    """Works on a copy of the store, so that looking at a result never changes it. A veto is saved at the end."""
    with ResultFolder(path) as folder:
        settings = folder.open().model_copy(update={"network": asked.network, "security": asked.security})
        settings = settings.changed({"input.path": settings.input.path or "live input"})  # no robot is expected
        with Stack(settings, None, show_log) as stack:
            shutil.copytree(folder.store, stack.data, copy_function=shutil.copyfile)
            for each in (stack.data, *stack.data.rglob("*")):
                each.chmod(0o700)
            try:
                stack.start_store()
            except InputError:
                raise
            except LooplineError as error:
                raise InputError(f"the map in {folder.store} is damaged: {error}") from None
            records = stack.store.map(settings.map.name)
            if not records.node_count():
                raise InputError(f"{folder.store} holds no keyframes")
            stack.store.forget_heartbeats()
            vetoes = records.vetoes()
            stack.start("maps", "gateway", "graph")
            stack.wait_until_ready("maps", "gateway")
            console.print(f"Serving {path} at {stack.url} (Ctrl-C stops it)", style="bold")
            while not stack.interrupts:
                stack.watch(0.2)
            if records.vetoes() != vetoes:
                _save_vetoes(stack, folder)


def _save_vetoes(stack: Stack, folder: ResultFolder) -> None:
    if not os.access(folder.path, os.W_OK):
        console.print(f"warning: {folder.path} is read-only, so the vetoes are not saved", style="yellow")
        return
    records = stack.store.map(stack.settings.map.name)
    stack.interrupts = 0
    stack.wait_until(lambda: getattr(records.solution(), "vetoes", 0) == len(records.vetoes()), "the graph")
    stack.stop("maps", "gateway", "graph")
    folder.write(records, stack.settings)
    stack.stop("store")
    folder.replace_store(stack.data)
    console.print(f"Saved the vetoes, and the map without those loops, in {folder.path}")

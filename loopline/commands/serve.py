"""Serves a saved result for `loopline serve`."""

import json
import os
from contextlib import suppress
from pathlib import Path

from loopline.launch.console import console, show_log
from loopline.launch.saved import start_saved_store
from loopline.launch.stack import Stack
from loopline.results.folder import ResultFolder
from loopline.thresholds import LAUNCH
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError


def serve_result(path: Path, asked: Settings) -> None:
    """Works on a copy of the store, so that looking at a result never changes it. A veto is saved at the end."""
    with ResultFolder(path) as folder:
        saved = folder.open()
        settings = saved.model_copy(update={"network": asked.network, "security": asked.security})
        # With an input named, the usual ports are left free for a `loopline up` beside this.
        with Stack(settings.changed({"input.path": str(path)}), None, show_log) as stack:
            runs = start_saved_store(stack, folder).records
            records = stack.store.map(settings.map.name)
            vetoes = records.vetoes()
            is_search_unfinished = settings.loops.enabled and records.search_count() < records.node_count()
            stack.start("maps", "gateway", "graph")
            if is_search_unfinished:
                stack.start("loops")
            stack.wait_until_ready("maps", "gateway")
            console.print(f"Serving {path} at {stack.url} (Ctrl-C stops it)", style="bold")
            while not stack.interrupts:
                stack.watch(LAUNCH.idle_poll_seconds)
            if records.vetoes() != vetoes:
                _save_vetoes(stack, folder, saved, set(runs))


def _save_vetoes(stack: Stack, folder: ResultFolder, settings: Settings, runs: set[str]) -> None:
    from loopline.results.files import CommandContext, write_files

    if not os.access(folder.path, os.W_OK):
        raise InputError(f"{folder.path} is read-only, so the vetoes are not saved")
    folder.lock_for_writing()
    records = stack.store.map(settings.map.name)
    own = runs
    with suppress(OSError, ValueError, KeyError):
        own = set(json.loads((folder.path / "summary.json").read_bytes())["run_ids"])
    stack.interrupts = 0
    stack.wait_until(lambda: getattr(records.solution(), "vetoes", 0) == len(records.vetoes()), "the graph")
    stack.stop("maps", "gateway", "graph", "loops")
    write_files(folder.path, records, settings, CommandContext(runs - own))
    stack.stop("store")
    folder.replace_store(stack.data)
    console.print(f"Saved the vetoes, and the map without those loops, in {folder.path}")

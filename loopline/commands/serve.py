"""Serves a saved result for `loopline serve`."""

from contextlib import suppress
from pathlib import Path

from loopline.launch.console import console
from loopline.launch.serving import Serving
from loopline.thresholds import LAUNCH
from loopline_shared.config.settings import Settings


def serve_result(path: Path, asked: Settings) -> None:
    """Looking at a result never changes it. A veto, or any other change that was asked for, is saved at the end."""
    with Serving(path, asked) as serving:
        console.print(f"Serving {path} at {serving.stack.url} (Ctrl-C stops it)", style="bold")
        with suppress(KeyboardInterrupt):
            serving.let_tiles_go_first()
            serving.finish_loading()
        while not serving.stack.interrupts:
            serving.watch(LAUNCH.idle_poll_seconds)
        had_dense_map = serving.dense_map.exists()
        if serving.save_changes():
            console.print(f"Saved the vetoes and other changes in {path}")
        if serving.is_map_changed and had_dense_map:
            console.print(f"They outdate the dense map; make {serving.dense_map} again with `export --dense`")

"""Runs a store on a copy of a saved map."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from loopline.launch.console import show_log
from loopline.launch.stack import Stack
from loopline.results.folder import ResultFolder
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError, LooplineError
from loopline_shared.store.keyframe_log import KeyframeLog
from loopline_shared.store.redis import MapStore


def start_saved_store(stack: Stack, saved: ResultFolder) -> KeyframeLog:
    saved.copy_store(stack.data)
    try:
        stack.start_store()
        records = stack.store.map(stack.settings.map.name)
        log = KeyframeLog(headers=records.headers)
        log.follow(records)
    except InputError:
        raise
    except LooplineError as error:
        raise InputError(f"the map in {saved.store} is damaged: {str(error).splitlines()[-1][:200]}") from None
    if not len(log):
        raise InputError(f"{saved.store} holds no keyframes")
    stack.store.forget_heartbeats()
    return log


@contextmanager
def reading_saved_map(result: Path) -> Iterator[tuple[MapStore, Settings]]:
    """Yields a result's records and its own settings, with no service running."""
    with ResultFolder(result) as folder:
        settings = folder.open()
        with Stack(settings.changed({"network.http_port": 0, "input.path": str(result)}), None, show_log) as stack:
            start_saved_store(stack, folder)
            stack.allow_interrupt()
            yield stack.store.map(settings.map.name), settings

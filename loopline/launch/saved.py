"""Runs a store on a copy of a saved map."""

from loopline.launch.stack import Stack
from loopline.results.folder import ResultFolder
from loopline_shared.errors import InputError, LooplineError
from loopline_shared.keyframe_log import KeyframeLog


def start_saved_store(stack: Stack, saved: ResultFolder) -> KeyframeLog:
    saved.copy_store(stack.data)
    try:
        stack.start_store()
        log = KeyframeLog(stack.store.map(stack.settings.map.name).keyframes(0))
    except InputError:
        raise
    except LooplineError as error:
        raise InputError(f"the map in {saved.store} is damaged: {str(error).splitlines()[-1][:200]}") from None
    if not len(log):
        raise InputError(f"{saved.store} holds no keyframes")
    stack.store.forget_heartbeats()
    return log

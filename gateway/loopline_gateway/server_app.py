"""Adds what only a server's gateway has: the routes that read maps, and answers to the store's errors."""

import asyncio
import time

from fastapi import Depends, FastAPI, HTTPException, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse

from loopline_gateway.backend import Services
from loopline_gateway.routes import archives, dense, exports, health, localization, loops, maps, scan, tiles, trajectory
from loopline_gateway.thresholds import GATEWAY
from loopline_shared.errors import InputError, LooplineError
from loopline_shared.store.keyframe_log import KeyframeGone
from loopline_shared.store.redis import RecordsAway, StoreRefuses, StoreUnavailable
from loopline_shared.store.redis.images.snapshots import NameTaken, NotThere


def add_server_routes(app: FastAPI) -> None:
    for group in (trajectory, scan, tiles, dense, exports, loops, localization, maps, archives, health):
        app.include_router(group.router, dependencies=[] if group in (tiles, dense, health) else [Depends(_whole_maps)])
    for error in StoreUnavailable:
        app.add_exception_handler(error, _store_unavailable)
    app.add_exception_handler(StoreRefuses, _store_refuses)
    app.add_exception_handler(LooplineError, _refused)
    app.add_exception_handler(KeyframeGone, _map_changed)


async def _whole_maps(backend: Services) -> None:
    """Waits for the rest of a saved map. It holds no thread meanwhile, since the tiles need those."""
    deadline = time.monotonic() + GATEWAY.loading_seconds
    while await run_in_threadpool(backend.is_loading):
        if time.monotonic() > deadline:
            raise HTTPException(503, "the map is still being loaded; its tiles are ready", {"Retry-After": "5"})
        await asyncio.sleep(GATEWAY.loading_poll_seconds)


def _store_unavailable(request: Request, error: Exception) -> JSONResponse:
    return JSONResponse({"detail": str(error) if isinstance(error, RecordsAway) else "the store is not answering"}, 503)


def _store_refuses(request: Request, error: Exception) -> JSONResponse:
    return JSONResponse({"detail": f"the store refuses: {str(error).rpartition('caused error: ')[2][:300]}"}, 503)


def _refused(request: Request, error: Exception) -> JSONResponse:
    """Answers an error whose message is written for the user. Damage in the store is not the caller's fault."""
    statuses: dict[type, int] = {NotThere: 404, NameTaken: 409, InputError: 400}
    return JSONResponse({"detail": str(error)}, statuses.get(type(error), 500))


def _map_changed(request: Request, error: Exception) -> JSONResponse:
    return JSONResponse({"detail": "the map was pruned meanwhile; ask again"}, 503, {"Retry-After": "0"})

"""Assembles the routes and the viewer."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fastapi import Depends, FastAPI, HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import FileResponse, JSONResponse
from fastapi.staticfiles import StaticFiles

from loopline_gateway.backend import Backend, Services
from loopline_gateway.guard import Guard, Tokens
from loopline_gateway.routes import (
    archives,
    dense,
    exports,
    health,
    localization,
    loops,
    maps,
    pose,
    scan,
    tiles,
    trajectory,
)
from loopline_gateway.thresholds import GATEWAY
from loopline_shared.errors import InputError, LooplineError
from loopline_shared.store.keyframe_log import KeyframeGone
from loopline_shared.store.redis import RecordsAway, StoreRefuses, StoreUnavailable
from loopline_shared.store.redis.images.snapshots import NameTaken, NotThere
from loopline_shared.transport.keys import is_loopback

_STATIC = Path(__file__).parent / "static"
_NO_CACHE = {"Cache-Control": "no-cache"}


class _Revalidated(StaticFiles):
    """Serves files that a browser must ask about each time, or it would mix two releases' scripts after an upgrade."""

    def file_response(self, *arguments: Any, **options: Any) -> Response:
        response = super().file_response(*arguments, **options)
        response.headers.update(_NO_CACHE)
        return response


def make_app(backend: Backend) -> FastAPI:
    summary = "Poses, trajectories and map tiles."
    # FastAPI's own pages load their scripts from the internet.
    app = FastAPI(
        title="Loopline",
        version=version("loopline"),
        summary=summary,
        lifespan=_closing_poses,
        docs_url=None,
        redoc_url=None,
    )
    app.state.backend = backend
    settings = backend.settings
    app.add_middleware(Guard, tokens=Tokens.of(settings), is_local=is_loopback(settings.network.http_host))
    app.mount("/static", _Revalidated(directory=_STATIC))
    app.get("/docs", include_in_schema=False)(lambda: FileResponse(_STATIC / "docs.html", headers=_NO_CACHE))
    app.include_router(pose.router)
    app.include_router(localization.initial_pose_router)
    if settings.network.on_robot:
        app.get("/healthz")(health.alive)
        app.get("/readyz", dependencies=[Depends(pose.get_pose)])(health.alive)
        return app
    for group in (trajectory, scan, tiles, dense, exports, loops, localization, maps, archives, health):
        app.include_router(group.router, dependencies=[] if group in (tiles, dense, health) else [Depends(_whole_maps)])
    for error in StoreUnavailable:
        app.add_exception_handler(error, _store_unavailable)
    app.add_exception_handler(StoreRefuses, _store_refuses)
    app.add_exception_handler(LooplineError, _refused)
    app.add_exception_handler(KeyframeGone, _map_changed)

    @app.get("/", include_in_schema=False)
    def viewer() -> FileResponse:
        return FileResponse(_STATIC / "index.html", headers=_NO_CACHE)

    return app


@asynccontextmanager
async def _closing_poses(app: FastAPI) -> AsyncIterator[None]:
    yield
    await app.state.backend.poses.close()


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

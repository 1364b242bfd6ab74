"""Assembles the routes and the viewer."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version
from pathlib import Path

from fastapi import Depends, FastAPI, Request
from fastapi.responses import FileResponse, JSONResponse
from fastapi.staticfiles import StaticFiles

from loopline_gateway.backend import Backend
from loopline_gateway.guard import Guard, Tokens
from loopline_gateway.routes import exports, health, loops, pose, tiles, trajectory
from loopline_shared.store.keyframe_log import KeyframeGone
from loopline_shared.store.redis import StoreUnavailable
from loopline_shared.transport.keys import is_loopback

_STATIC = Path(__file__).parent / "static"


def make_app(backend: Backend) -> FastAPI:
    summary = "Poses, trajectories and map tiles."
    app = FastAPI(title="Loopline", version=version("loopline"), summary=summary, lifespan=_closing_poses)
    app.state.backend = backend
    settings = backend.settings
    app.add_middleware(Guard, tokens=Tokens.of(settings), is_local=is_loopback(settings.network.http_host))
    app.include_router(pose.router)
    if settings.network.on_robot:
        app.get("/healthz")(health.alive)
        app.get("/readyz", dependencies=[Depends(pose.get_pose)])(health.alive)
        return app
    for group in (trajectory, tiles, exports, loops, health):
        app.include_router(group.router)
    app.mount("/static", StaticFiles(directory=_STATIC))
    for error in StoreUnavailable:
        app.add_exception_handler(error, _store_unavailable)
    app.add_exception_handler(KeyframeGone, _map_changed)

    @app.get("/", include_in_schema=False)
    def viewer() -> FileResponse:
        return FileResponse(_STATIC / "index.html")

    return app


@asynccontextmanager
async def _closing_poses(app: FastAPI) -> AsyncIterator[None]:
    yield
    await app.state.backend.poses.close()


def _store_unavailable(request: Request, error: Exception) -> JSONResponse:
    return JSONResponse({"detail": "the store is not answering"}, 503)


def _map_changed(request: Request, error: Exception) -> JSONResponse:
    return JSONResponse({"detail": "the map was pruned meanwhile; ask again"}, 503, {"Retry-After": "0"})

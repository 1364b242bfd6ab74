"""Assembles the routes and the viewer."""

from importlib.metadata import version
from pathlib import Path

from fastapi import FastAPI, Request
from fastapi.responses import FileResponse, JSONResponse
from fastapi.staticfiles import StaticFiles

from loopline_gateway.backend import Backend
from loopline_gateway.routes import health, loops, pose, tiles, trajectory
from loopline_shared.store import StoreUnavailable

_STATIC = Path(__file__).parent / "static"


def make_app(backend: Backend) -> FastAPI:
    app = FastAPI(title="Loopline", version=version("loopline"), summary="Poses, trajectories and map tiles.")
    app.state.backend = backend
    for group in (pose, trajectory, tiles, loops, health):
        app.include_router(group.router)
    app.mount("/static", StaticFiles(directory=_STATIC))
    for error in StoreUnavailable:
        app.add_exception_handler(error, _store_is_away)

    @app.get("/", include_in_schema=False)
    def viewer() -> FileResponse:
        return FileResponse(_STATIC / "index.html")

    return app


def _store_is_away(request: Request, error: Exception) -> JSONResponse:
    return JSONResponse({"detail": "the store is not answering"}, 503)

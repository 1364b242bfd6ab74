"""Assembles the routes and the viewer."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fastapi import Depends, FastAPI, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from loopline_gateway.backend import Backend
from loopline_gateway.guard import Guard, Tokens
from loopline_gateway.routes import health, localization, pose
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
    app.add_route("/v1/pose", pose.get_pose_directly, include_in_schema=False)  # first, as routes are tried in order
    app.mount("/static", _Revalidated(directory=_STATIC))
    app.get("/docs", include_in_schema=False)(lambda: FileResponse(_STATIC / "docs.html", headers=_NO_CACHE))
    app.include_router(pose.router)
    app.include_router(localization.initial_pose_router)
    if settings.network.on_robot:
        app.get("/healthz")(health.alive)
        app.get("/readyz", dependencies=[Depends(pose.get_pose)])(health.alive)
        app.include_router(health.robot_router)
        return app
    from loopline_gateway.server_app import add_server_routes  # a robot need not have its packages installed

    add_server_routes(app)

    @app.get("/", include_in_schema=False)
    def viewer() -> FileResponse:
        return FileResponse(_STATIC / "index.html", headers=_NO_CACHE)

    return app


@asynccontextmanager
async def _closing_poses(app: FastAPI) -> AsyncIterator[None]:
    yield
    await app.state.backend.poses.close()

"""Downloads and uploads a whole map, or a backup of all of them, as one tar file."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import IO, Annotated, Any

from fastapi import APIRouter, Header, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from starlette.requests import ClientDisconnect

from loopline_gateway.backend import Backend, Services
from loopline_gateway.routes.maps import NamedMap
from loopline_shared.judging.admission import find_defect
from loopline_shared.messages.uplink import NAME_PATTERN
from loopline_shared.store.redis.images import backups, transfer

router = APIRouter(prefix="/v1", tags=["managing"])

_TAR = "application/x-tar"
_TAR_BODY = {"requestBody": {"content": {_TAR: {"schema": {"type": "string", "format": "binary"}}}}}

CheckSize = Annotated[int | None, Query(ge=0, description="Only ask whether so many bytes may be sent.")]
ContentLength = Annotated[int, Header(include_in_schema=False)]


@router.get("/maps/{map}/archive", response_class=StreamingResponse, responses={200: {"content": {_TAR: {}}}})
def download_map(
    backend: Services,
    name: NamedMap,
    snapshot: Annotated[str | None, Query(pattern=NAME_PATTERN, description="Unless given, the map as it is.")] = None,
) -> StreamingResponse:
    """Downloads a map in the format of a result's store/."""
    if not snapshot:
        backend.map_name(name)
    return _stream(backend, transfer.downloading(backend.store, name, snapshot), name)


@router.put("/maps/{map}/archive", status_code=204, openapi_extra=_TAR_BODY)
async def upload_map(
    backend: Services,
    request: Request,
    name: NamedMap,
    replace: Annotated[bool, Query(description="Replace the map of that name, if there is one.")] = False,
    check_size: CheckSize = None,
    content_length: ContentLength = 0,
) -> Response:
    """Makes a downloaded archive the map of this name. Nothing changes unless all of it is sound."""
    _check_size(check_size or content_length, backend.settings.storage.upload_megabytes)
    if not replace:
        await run_in_threadpool(transfer.check_name_is_free, backend.store, name)
    return await _take(backend, request, partial(transfer.upload, backend.store, name, replace=replace), check_size)


@router.get("/backup", response_class=StreamingResponse, responses={200: {"content": {_TAR: {}}}})
def download_backup(backend: Services) -> StreamingResponse:
    """Downloads every map and snapshot, with the clouds that are in cold storage."""
    return _stream(backend, backups.backing_up(backend.store), "backup")


@router.put("/backup", status_code=204, openapi_extra=_TAR_BODY)
async def restore_backup(
    backend: Services,
    request: Request,
    replace: Annotated[bool, Query(description="Replace the maps and snapshots of the same names.")] = False,
    check_size: CheckSize = None,
    content_length: ContentLength = 0,
) -> Response:
    """Puts a backup's maps and snapshots back. Nothing changes unless all of it is sound."""
    _check_size(check_size or content_length, backend.settings.storage.upload_megabytes)
    return await _take(backend, request, partial(backups.restore_backup, backend.store, replace=replace), check_size)


def _stream(
    backend: Backend, archive: AbstractContextManager[tuple[int, Iterator[bytes]]], name: str
) -> StreamingResponse:
    def size_and_pieces() -> Iterator[Any]:
        with backend.downloads(), archive as (size, pieces):
            yield size
            yield from pieces

    answer = size_and_pieces()  # once begun, it cleans up however the response ends
    headers = {"Content-Length": str(next(answer)), "Content-Disposition": f'attachment; filename="{name}.tar"'}
    return StreamingResponse(answer, media_type=_TAR, headers=headers)


async def _take(backend: Backend, request: Request, load: Callable[..., None], check_size: int | None) -> Response:
    """Receives the request's archive and has `load` check and install it, unless the request only asks."""
    settings = backend.settings
    with backend.packing():
        if check_size is None:
            try:
                with tempfile.TemporaryFile() as file:
                    await _receive(request, file, settings.storage.upload_megabytes)
                    await run_in_threadpool(load, file, find_defect, settings.loops.descriptor)
            except OSError as error:
                raise HTTPException(507, f"the gateway cannot keep the archive: {error.strerror}") from None
    return Response(status_code=204)


async def _receive(request: Request, file: IO[bytes], megabytes: float) -> None:
    try:
        async for piece in request.stream():
            _check_size(file.tell() + len(piece), megabytes)
            await run_in_threadpool(file.write, piece)
    except ClientDisconnect:
        raise HTTPException(400, "the archive was cut short") from None


def _check_size(size: int, megabytes: float) -> None:
    if size > megabytes * 1e6:
        raise HTTPException(413, f"the archive is larger than storage.upload_megabytes ({megabytes:g})")

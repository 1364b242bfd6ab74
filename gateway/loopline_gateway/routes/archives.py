"""Downloads and uploads a whole map, as one tar file."""

import tempfile
from collections.abc import Iterator
from typing import IO, Annotated, Any

from fastapi import APIRouter, Header, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from starlette.requests import ClientDisconnect

from loopline_gateway.backend import Services
from loopline_gateway.routes.maps import NamedMap
from loopline_shared.judging.admission import find_defect
from loopline_shared.messages.uplink import NAME_PATTERN
from loopline_shared.store.redis.images import transfer

router = APIRouter(prefix="/v1/maps", tags=["managing"])

_TAR = "application/x-tar"


@router.get("/{map}/archive", response_class=StreamingResponse, responses={200: {"content": {_TAR: {}}}})
def download_map(
    backend: Services,
    name: NamedMap,
    snapshot: Annotated[str | None, Query(pattern=NAME_PATTERN, description="Unless given, the map as it is.")] = None,
) -> StreamingResponse:
    """Downloads a map in the format of a result's store/."""

    def size_and_pieces() -> Iterator[Any]:
        with backend.downloads(), transfer.downloading(backend.store, name, snapshot) as (size, pieces):
            yield size
            yield from pieces

    if not snapshot:
        backend.map_name(name)
    answer = size_and_pieces()  # once begun, it cleans up however the response ends
    headers = {"Content-Length": str(next(answer)), "Content-Disposition": f'attachment; filename="{name}.tar"'}
    return StreamingResponse(answer, media_type=_TAR, headers=headers)


@router.put(
    "/{map}/archive",
    status_code=204,
    openapi_extra={"requestBody": {"content": {_TAR: {"schema": {"type": "string", "format": "binary"}}}}},
)
async def upload_map(
    backend: Services,
    request: Request,
    name: NamedMap,
    replace: Annotated[bool, Query(description="Replace the map of that name, if there is one.")] = False,
    check_size: Annotated[int | None, Query(ge=0, description="Only ask whether so many bytes may be sent.")] = None,
    content_length: Annotated[int, Header(include_in_schema=False)] = 0,
) -> Response:
    """Makes a downloaded archive the map of this name. Nothing changes unless all of it is sound."""
    settings = backend.settings
    _check_size(check_size or content_length, settings.storage.upload_megabytes)
    if not replace:
        await run_in_threadpool(transfer.check_name_is_free, backend.store, name)
    with backend.packing():
        if check_size is None:
            try:
                with tempfile.TemporaryFile() as file:
                    await _receive(request, file, settings.storage.upload_megabytes)
                    arguments = backend.store, name, file, find_defect, settings.loops.descriptor
                    await run_in_threadpool(transfer.upload, *arguments, replace=replace)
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

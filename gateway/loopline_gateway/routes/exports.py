"""Serves whole maps as files. The map server writes one, and the gateway passes it on piece by piece."""

import time
from collections.abc import Iterator
from typing import Annotated

from fastapi import APIRouter, Query
from fastapi.responses import StreamingResponse

from loopline_gateway.backend import MapName, Services
from loopline_gateway.routes.storeys import ChosenStorey
from loopline_gateway.thresholds import GATEWAY
from loopline_shared.messages import ExportPiece, ExportRequest
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.messages.queries import ExportName

router = APIRouter(tags=["export"])


@router.get("/v1/export/{name}", response_class=StreamingResponse)
def export(
    backend: Services,
    name: ExportName,
    chosen: ChosenStorey,
    map_name: MapName = None,
    frame: str = MAP_FRAME,
    resolution: Annotated[float | None, Query(ge=0.01, le=100, description="Metres.")] = None,
) -> StreamingResponse:
    """Downloads the cloud, a mesh, a Nav2 occupancy map or its storeys. /v1/trajectory exports trajectories."""
    request = ExportRequest(
        map=backend.map_name(map_name),
        frame=frame,
        name=name,
        resolution=resolution,
        storey=chosen.storey,
        height=chosen.height,
    )
    while (first := backend.ask(request, ExportPiece)).size is None:
        request = request.model_copy(update={"job": first.job})
        time.sleep(GATEWAY.export_poll_seconds)

    def pieces(size: int) -> Iterator[bytes]:
        yield first.content
        offset = len(first.content)
        while offset < size:
            next_piece = request.model_copy(update={"job": first.job, "offset": offset})
            content = backend.ask(next_piece, ExportPiece, wait=True).content
            offset += len(content)
            yield content

    headers = {"Content-Length": str(first.size), "Content-Disposition": f'attachment; filename="{name}"'}
    return StreamingResponse(pieces(first.size), media_type="application/octet-stream", headers=headers)

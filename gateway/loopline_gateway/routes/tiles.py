"""Serves the map's outline and its tiles, which the map server builds."""

import re
from typing import Annotated, Literal, get_args
from urllib.parse import urlencode

from fastapi import APIRouter, Header, HTTPException, Path, Query, Response
from pydantic import BaseModel, Field

from loopline_gateway.backend import MapName, Services
from loopline_gateway.routes.storeys import ChosenStorey
from loopline_gateway.thresholds import GATEWAY
from loopline_shared.messages import Georeference, MapOutline, OutlineRequest, Tile, TileRequest
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.messages.queries import Layer

router = APIRouter(tags=["map"])

_MEDIA_TYPES = {"png": "image/png", "bin": "application/octet-stream", "ply": "application/ply"}
Height = Annotated[float | None, Query(allow_inf_nan=False, description="Slices the map by height, for indoors.")]
Index = Annotated[int, Path(ge=0, lt=1 << 30)]


class Bounds(BaseModel):
    """Gives the box around the map, in metres in the map frame."""

    min: tuple[float, float, float]
    max: tuple[float, float, float]


class TileGrid(BaseModel):
    """Places the one tile of zoom 0, in metres in the map frame. It may move as the map grows."""

    west: float
    north: float
    size: float
    pixels: int


class MapInfo(BaseModel):
    """Describes a map's extent, tiles and frames."""

    map: str
    version: int = Field(description="Rises whenever a keyframe is added or moved.")
    keyframes: int
    bounds: Bounds
    min_zoom: int = 0
    max_zoom: int
    grid: TileGrid
    tile_url: str
    layers: list[Layer] = list(get_args(Layer))
    frames: dict[str, list[str]] = Field(
        description="The runs in the map's frame, and in each group not yet joined to it."
    )
    georeference: Georeference | None = Field(description="Of the origin. The axes are then east, north and up.")
    dense_version: str | None = Field(description="Changes with the dense map at /v1/map/dense; null without one.")


@router.get("/v1/map")
def get_map(backend: Services, map_name: MapName = None, frame: str = MAP_FRAME) -> MapInfo:
    """Returns what a client needs to lay out tiles."""
    name = backend.map_name(map_name)
    outline = backend.ask(OutlineRequest(map=name, frame=frame), MapOutline)
    return MapInfo(
        map=name,
        version=outline.version,
        keyframes=outline.keyframes,
        bounds=Bounds(min=outline.low.tolist(), max=outline.high.tolist()),
        max_zoom=outline.max_zoom,
        grid=TileGrid(
            west=outline.root_west, north=outline.root_north, size=outline.root_size, pixels=outline.tile_pixels
        ),
        georeference=outline.georeference,
        tile_url=f"/v1/map/tiles/{{z}}/{{x}}/{{y}}.png?{urlencode({'map': name, 'frame': frame})}",
        frames=outline.frames,
        dense_version=backend.dense.version(name) if frame == MAP_FRAME else None,
    )


@router.get(
    "/v1/map/tiles/{z}/{x}/{y}.{extension}",
    response_class=Response,
    responses={200: {"content": {media: {} for media in _MEDIA_TYPES.values()}}, 304: {"description": "Unchanged"}},
)
def get_tile(
    backend: Services,
    z: Index,
    x: Index,
    y: Index,
    extension: Literal["png", "bin", "ply"],
    chosen: ChosenStorey,
    map_name: MapName = None,
    frame: str = MAP_FRAME,
    layer: Layer = "height",
    z_min: Height = None,
    z_max: Height = None,
    if_none_match: Annotated[str, Header()] = "",
) -> Response:
    """Returns a tile: png is a top view of a layer; bin and ply hold little-endian float32 x, y, z, intensity."""
    if z_min is not None and z_max is not None and z_min >= z_max:
        raise HTTPException(400, f"z_min ({z_min}) must be below z_max ({z_max})")
    known = re.findall(r'"(\w+)"', if_none_match)[: GATEWAY.most_etags]
    request = TileRequest(
        map=backend.map_name(map_name),
        z=z,
        x=x,
        y=y,
        format=extension,
        known_etags=known,
        frame=frame,
        layer=layer,
        z_min=z_min,
        z_max=z_max,
        storey=chosen.storey,
        height=chosen.height,
    )
    tile = backend.ask(request, Tile)
    headers = {"ETag": f'"{tile.etag}"', "Cache-Control": "no-cache"}
    if tile.content is None:
        return Response(status_code=304, headers=headers)
    return Response(tile.content, media_type=_MEDIA_TYPES[extension], headers=headers)

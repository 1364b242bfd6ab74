"""Serves the dense map by level of detail: its octree, and the points of one node."""

from typing import TYPE_CHECKING, Annotated

from fastapi import APIRouter, HTTPException, Path, Query, Response
from pydantic import BaseModel, Field

from loopline_gateway.backend import Backend, MapName, Services
from loopline_gateway.routes.tiles import Bounds
from loopline_shared.messages import MapOutline, OutlineRequest
from loopline_shared.messages.backend import MAP_FRAME

if TYPE_CHECKING:
    from loopline_gateway.dense.copc import NodeKey
    from loopline_gateway.dense.placed import PlacedOctree

router = APIRouter(prefix="/v1/map/dense", tags=["map"])

_KEY_PATTERN = r"^[0-9]{1,2}(-[0-9]{1,10}){3}$"


class DenseNode(BaseModel):
    """Describes a cube of the octree. Its points add to those of its ancestors."""

    key: str = Field(description="LEVEL-X-Y-Z, as in COPC. A parent has one level less, and half of X, Y and Z.")
    points: int
    bounds: Bounds
    has_more: bool = Field(description="Its children are not in this answer: ask with `node`.")


class DenseMap(BaseModel):
    """Describes a dense map, and the top of its octree or of one branch."""

    points: int = Field(description="In the whole map.")
    spacing: float = Field(description="Metres between the points of level 0. It halves with each level.")
    nodes: list[DenseNode] = Field(description="Each after its parent.")


@router.get("")
def get_dense_map(
    backend: Services, map_name: MapName = None, node: Annotated[str, Query(pattern=_KEY_PATTERN)] = "0-0-0-0"
) -> DenseMap:
    """Lists a node of the dense map's octree, and some hundreds of those under it."""
    octree, key = _find(backend, map_name, node)
    nodes = [
        DenseNode(key=str(key), points=points, bounds=Bounds(min=low.tolist(), max=high.tolist()), has_more=has_more)
        for key, points, (low, high), has_more in octree.nodes_from(key)
    ]
    return DenseMap(points=octree.file.points, spacing=octree.file.spacing, nodes=nodes)


@router.get("/{node}.bin", response_class=Response)
def get_dense_points(
    backend: Services, node: Annotated[str, Path(pattern=_KEY_PATTERN)], map_name: MapName = None
) -> Response:
    """Returns one node's points, as little-endian float32 x, y, z in the map's frame, and intensity."""
    octree, key = _find(backend, map_name, node)
    with backend.decoding():
        return Response(octree.rows(key).astype("<f4").tobytes(), media_type="application/octet-stream")


def _find(backend: Backend, map_name: str | None, node: str) -> tuple["PlacedOctree", "NodeKey"]:
    name = backend.map_name(map_name)
    octree = backend.dense.open(name, lambda: backend.ask(OutlineRequest(map=name, frame=MAP_FRAME), MapOutline))
    from loopline_gateway.dense.copc import NodeKey  # laspy would delay the first tile

    if (key := NodeKey(*map(int, node.split("-")))) not in octree.file:
        raise HTTPException(404, f"the dense map has no node {node}; /v1/map/dense lists them")
    return octree, key

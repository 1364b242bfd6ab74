"""Lists loop closures, and lets a user veto one."""

from typing import Literal

from fastapi import APIRouter, HTTPException
from pydantic import BaseModel, Field

from loopline_gateway.backend import MapName, Services
from loopline_shared.geometry.se3 import to_row
from loopline_shared.geometry.time import to_seconds
from loopline_shared.store.map_view import LoopState, LoopStatus, MapView

router = APIRouter(tags=["loops"])


class LoopInfo(BaseModel):
    """Describes a loop closure between an earlier keyframe a and a later one b. Lengths are in metres."""

    id: str
    status: LoopStatus
    reason: str | None = Field(description="Why the graph rejected it.")
    time_a: float
    time_b: float
    run_a: str
    run_b: str
    position: tuple[float, float, float] = Field(description="Of the LiDAR at b, in the LiDAR frame at a.")
    orientation: tuple[float, float, float, float]
    place_a: tuple[float, float, float] = Field(description="In the map frame.")
    place_b: tuple[float, float, float]
    overlap: float
    found_by: str


class LoopList(BaseModel):
    """Lists the loop closures of one map."""

    map: str
    loops: list[LoopInfo]


def _describe(state: LoopState, view: MapView) -> LoopInfo:
    loop = state.loop
    row = to_row(loop.a_from_b).tolist()
    log, a, b = view.log, loop.node_a, loop.node_b
    return LoopInfo(
        id=loop.id, status=state.status, reason=state.reason, time_a=to_seconds(log.stamp(a)),
        time_b=to_seconds(log.stamp(b)), run_a=log.run_id(a), run_b=log.run_id(b),
        position=row[:3], orientation=row[3:], overlap=loop.overlap,
        place_a=view.pose(a)[:3, 3].tolist(), place_b=view.pose(b)[:3, 3].tolist(),
        found_by=loop.found_by,
    )  # fmt: skip


@router.get("/v1/loops")
def get_loops(
    backend: Services,
    map_name: MapName = None,
    status: Literal["accepted", "pending", "rejected", "vetoed", "all"] = "accepted",
) -> LoopList:
    """Lists the accepted loops, or those of another `status`."""
    with backend.view(map_name) as view:
        listed = [_describe(state, view) for state in view.loops() if status in ("all", state.status)]
        return LoopList(map=view.source.name, loops=listed)


class RefusalInfo(BaseModel):
    """Describes a loop candidate that verification refused."""

    time_a: float
    time_b: float
    reason: str


@router.get("/v1/loops/refused")
def get_refusals(backend: Services, map_name: MapName = None) -> list[RefusalInfo]:
    """Lists the candidates that verification refused, with the reasons."""
    with backend.view(map_name) as view:
        return [
            RefusalInfo(
                time_a=to_seconds(view.log.stamp(refusal.node_a)),
                time_b=to_seconds(view.log.stamp(node)),
                reason=refusal.reason,
            )
            for node, refusal in view.refusals()
        ]


@router.delete("/v1/loops/{id}")
def veto_loop(backend: Services, id: str, map_name: MapName = None) -> LoopInfo:
    """Withdraws a loop for good. The graph then solves the map without it."""
    with backend.view(map_name) as view:
        state = next((state for state in view.loops() if state.loop.id == id), None)
        if state is None:
            raise HTTPException(404, f"there is no loop {id!r} between keyframes that are still in the map")
        backend.store.map(view.source.name).veto(id)
        return _describe(LoopState(state.loop, "vetoed", None), view)

"""Lists loops, and takes a veto against one."""

from typing import Literal

from fastapi import APIRouter, HTTPException
from pydantic import BaseModel, Field

from loopline_gateway.backend import MapName, Services
from loopline_shared.geometry.se3 import to_row
from loopline_shared.geometry.time import to_seconds
from loopline_shared.store.map_view import LoopState, LoopStatus, MapView

router = APIRouter(tags=["loops"])


class LoopInfo(BaseModel):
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
    map: str
    loops: list[LoopInfo]


def _describe(state: LoopState, view: MapView) -> LoopInfo:
    loop, row = state.loop, to_row(state.loop.a_from_b).tolist()
    a, b = view.log[loop.node_a], view.log[loop.node_b]
    return LoopInfo(
        id=loop.id, status=state.status, reason=state.reason, time_a=to_seconds(a.stamp), time_b=to_seconds(b.stamp),
        run_a=a.run_id, run_b=b.run_id, position=row[:3], orientation=row[3:], overlap=loop.overlap,
        place_a=view.poses[loop.node_a, :3, 3].tolist(), place_b=view.poses[loop.node_b, :3, 3].tolist(),
        found_by=loop.found_by,
    )  # fmt: skip


@router.get("/v1/loops")
def get_loops(
    backend: Services,
    map_name: MapName = None,
    status: Literal["accepted", "pending", "rejected", "vetoed", "all"] = "accepted",
) -> LoopList:
    """The loops that shape the map; with `status`, the others."""
    with backend.view(map_name) as view:
        listed = [_describe(state, view) for state in view.loops() if status in ("all", state.status)]
        return LoopList(map=view.source.name, loops=listed)


class RefusalInfo(BaseModel):
    time_a: float
    time_b: float
    reason: str


@router.get("/v1/loops/refused")
def get_refusals(backend: Services, map_name: MapName = None) -> list[RefusalInfo]:
    """The candidates that verification refused, and why."""
    with backend.view(map_name) as view:
        return [
            RefusalInfo(
                time_a=to_seconds(view.log[refusal.node_a].stamp),
                time_b=to_seconds(view.log[node].stamp),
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
            raise HTTPException(404, f"there is no loop {id!r}")
        backend.store.map(view.source.name).veto(id)
        return _describe(LoopState(state.loop, "vetoed", None), view)

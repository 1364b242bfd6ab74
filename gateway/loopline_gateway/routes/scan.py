"""Serves what a robot saw at one time: the cloud of a keyframe, which is all that a server has of its scans."""

from typing import Annotated

import numpy as np
from fastapi import APIRouter, Query, Response

from loopline_gateway.backend import MapName, Services, choose
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import transform
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Cloud

router = APIRouter(tags=["trajectory"])


@router.get("/v1/scan.bin", response_class=Response)
def get_scan(
    backend: Services,
    map_name: MapName = None,
    run: Annotated[str | None, Query(description="As ROBOT/RUN. May be left out if there is only one.")] = None,
    time: Annotated[
        float | None, Query(description="Unix seconds. Unless given, the newest.", allow_inf_nan=False)
    ] = None,
) -> Response:
    """Returns the keyframe nearest in time, as little-endian float32 x, y, z in its run's frame, and intensity.

    It is empty if that keyframe has no cloud, or if pruning has left the run none.
    """
    with backend.view(map_name) as view:
        nodes = view.nodes_of([choose("run", run, view.log.records)])
        if not len(nodes):
            return placed_cloud(None, np.eye(4))
        node = int(nodes[-1 if time is None else np.abs(view.log.column("stamp", nodes) / SECOND - time).argmin()])
        source, frame_from_lidar = view.source, view.pose(node)
    return placed_cloud(source.clouds([node])[0], frame_from_lidar)


def placed_cloud(cloud: Cloud | None, frame_from_lidar: Array) -> Response:
    """Answers with a keyframe's cloud, moved by a (4, 4) transform and laid out as a tile's points are."""
    rows = np.column_stack([transform(frame_from_lidar, cloud.points), cloud.intensity]) if cloud else np.zeros(0)
    return Response(rows.astype("<f4").tobytes(), media_type="application/octet-stream")

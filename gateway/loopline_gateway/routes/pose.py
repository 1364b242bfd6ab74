"""Serves the current pose, which is the graph's correction times the newest odometry pose."""

import asyncio
import time
from contextlib import suppress
from typing import Literal

import numpy as np
from fastapi import APIRouter, HTTPException, Request, Response, WebSocket, WebSocketDisconnect
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, Field

from loopline_gateway.backend import Backend, MapName, RobotName, Services, choose
from loopline_gateway.thresholds import GATEWAY
from loopline_shared.geometry.geodesy import to_geodetic
from loopline_shared.geometry.se3 import to_quaternion
from loopline_shared.geometry.time import to_seconds
from loopline_shared.limits import STREAM_CLIENTS
from loopline_shared.messages import Correction, LivePose, Tracking
from loopline_shared.messages.backend import MAP_FRAME

router = APIRouter(tags=["pose"])


class Pose(BaseModel):
    """Gives a robot's current pose, with its covariance and its age."""

    map: str
    robot: str
    run: str
    stamp: float = Field(description="Unix seconds, by the robot's clock.")
    frame: Literal["map", "odom"] = Field(description="odom while this run has no place in the map.")
    status: Literal["localized", "not localized"]
    position: tuple[float, float, float] = Field(description="Of the LiDAR, in metres.")
    orientation: tuple[float, float, float, float] = Field(description="Quaternion, xyzw.")
    covariance: list[list[float]] = Field(
        description="6x6: x, y, z, then rotation about the frame's x, y and z. Against the map for a robot that is "
        "localized on board, and else against odometry's local map."
    )
    velocity: tuple[float, float, float] = Field(description="Metres per second, in the same frame.")
    tracking: Tracking
    age: float = Field(description="Seconds since this pose reached this host.")
    correction_age: float | None = Field(description="Seconds since the correction came from the graph, or was made.")
    match_age: float | None = Field(default=None, description="Seconds since a localizing robot last matched the map.")
    match_distance: float | None = Field(default=None, description="Metres that it has travelled since.")
    hypotheses: int | None = Field(default=None, description="How many places a localizing robot is weighing.")
    latitude: float | None = None
    longitude: float | None = None
    altitude: float | None = None


def corrected(live: LivePose, correction: Correction | None) -> Pose:
    """Moves an odometry pose into the map's frame, if the robot or else the graph has placed it there."""
    known, correction = live.localization, Correction.made_on_board(live) or correction
    localized = correction is not None and correction.frame == MAP_FRAME
    map_from_odom = correction.map_from_odom if correction and localized else np.eye(4)
    covariance = live.covariance if known is None or known.covariance is None else known.covariance
    has_correction = correction is not None and (known is None or known.match_age is not None)
    pose = map_from_odom @ live.odom_from_lidar
    # The covariance comes as rotation then translation in the LiDAR frame, and leaves as translation then rotation.
    to_frame = np.zeros((6, 6))
    to_frame[:3, 3:] = to_frame[3:, :3] = pose[:3, :3]
    georeference = correction.georeference if correction and localized else None
    longitude, latitude, altitude = (
        to_geodetic(georeference, pose[:3, 3]).tolist() if georeference else (None, None, None)
    )
    return Pose(
        **live.ids,
        stamp=to_seconds(live.stamp),
        frame="map" if localized else "odom",
        status="localized" if localized else "not localized",
        latitude=latitude,
        longitude=longitude,
        altitude=altitude if georeference and georeference.has_altitude else None,
        position=pose[:3, 3].tolist(),
        orientation=to_quaternion(pose[:3, :3]).tolist(),
        covariance=(to_frame @ covariance @ to_frame.T).tolist(),
        velocity=(map_from_odom[:3, :3] @ live.velocity).tolist(),
        tracking=live.tracking,
        correction_age=max(to_seconds(time.time_ns() - correction.received), 0.0)
        if correction and has_correction
        else None,
        **(known.model_dump(include={"match_age", "match_distance", "hypotheses"}) if known else {}),
        age=max(to_seconds(time.time_ns() - live.received), 0.0),
    )


@router.get("/v1/pose", response_model=Pose)
async def get_pose(backend: Services, map_name: MapName = None, robot: RobotName = None) -> Response:
    """Returns the robot's current pose."""
    found = await backend.poses.find(map_name, robot)
    if not found:
        map_name, robot = await run_in_threadpool(_checked_names, backend, map_name, robot)
        found = await backend.poses.find(map_name, robot)
    if not found:
        raise HTTPException(404, f"robot {robot!r} has no pose yet")
    # As text, or FastAPI would validate it again.
    return Response(corrected(*found).model_dump_json(), media_type="application/json")


async def get_pose_directly(request: Request) -> Response:
    """Is `get_pose` without FastAPI's solving of parameters, which costs as much as the answer. Any text is valid."""
    return await get_pose(request.app.state.backend, request.query_params.get("map"), request.query_params.get("robot"))


def _checked_names(backend: Backend, map_name: str | None, robot: str | None) -> tuple[str, str]:
    map_name = backend.map_name(map_name)
    return map_name, choose("robot", robot, backend.store.map(map_name).robots())


@router.websocket("/v1/stream")
async def stream(socket: WebSocket, backend: Services, map_name: MapName = None, robot: RobotName = None) -> None:
    """Sends each new pose as JSON, of every robot unless one is named. A slow client skips poses."""
    if backend.stream_clients >= STREAM_CLIENTS:
        return await socket.close(1013, f"there are {STREAM_CLIENTS} clients already")
    await socket.accept()
    backend.stream_clients += 1
    sent: dict[tuple[str, str], int] = {}
    closed = asyncio.ensure_future(_until_closed(socket))
    try:
        with suppress(WebSocketDisconnect, *backend.store_errors):
            while not closed.done():
                for pose in await run_in_threadpool(_new_poses, backend, map_name, robot, sent):
                    await socket.send_text(pose.model_dump_json())
                await asyncio.wait([closed], timeout=GATEWAY.stream_poll_seconds)
    finally:
        closed.cancel()
        backend.stream_clients -= 1


async def _until_closed(socket: WebSocket) -> None:
    while (await socket.receive())["type"] != "websocket.disconnect":
        pass


def _new_poses(
    backend: Backend, map_name: str | None, robot: str | None, sent: dict[tuple[str, str], int]
) -> list[Pose]:
    poses = []
    for name in backend.store.map_names():
        if map_name not in (None, name):
            continue
        records = backend.store.map(name)
        for live in records.live_poses().values():
            if robot in (None, live.robot) and sent.get((name, live.robot)) != live.received:
                sent[name, live.robot] = live.received
                poses.append(corrected(live, records.correction(live.run_id)))
    return poses

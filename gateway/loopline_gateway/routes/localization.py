"""Tells a localizing robot where it is, and lists the places that such robots have found changed."""

from fastapi import APIRouter, HTTPException, Response
from pydantic import BaseModel, ConfigDict, Field

from loopline_gateway.backend import MapName, RobotName, Services, choose
from loopline_gateway.routes.scan import placed_cloud
from loopline_shared.geometry.se3 import from_row
from loopline_shared.geometry.time import to_seconds
from loopline_shared.messages import InitialPose
from loopline_shared.store.map_view import MapView

initial_pose_router = APIRouter(tags=["pose"])
router = APIRouter(tags=["localization"])


class GivenPose(BaseModel):
    """Says about where a robot's LiDAR is now, in the map's frame."""

    model_config = ConfigDict(extra="forbid")

    position: tuple[float, float, float] = Field(description="Metres. The height is taken from the map.")
    orientation: tuple[float, float, float, float] = Field(description="Quaternion, xyzw.")
    position_sigma: float = Field(default=1.0, description="Metres.")
    heading_sigma: float = Field(default=0.5, description="Radians.")


@initial_pose_router.post("/v1/pose", status_code=202, response_class=Response)
def set_pose(backend: Services, given: GivenPose, map_name: MapName = None, robot: RobotName = None) -> None:
    """Makes a localizing robot give up its pose and look here first. It is localized only once its scans match."""
    try:
        pose = InitialPose(
            map_from_lidar=from_row([*given.position, *given.orientation]),
            position_sigma=given.position_sigma,
            heading_sigma=given.heading_sigma,
        )
    except ValueError:
        raise HTTPException(
            422, "a pose needs finite numbers, a quaternion, and sigmas above 0 and within reason"
        ) from None
    map_name = backend.map_name(map_name)
    poses = backend.store.map(map_name).live_poses()
    robot = choose("robot", robot, poses)
    if poses[robot].localization is None:
        raise HTTPException(409, f"robot {robot!r} does not localize on board, so it takes no pose")
    if not backend.store.leave_initial_pose(map_name, robot, pose):
        raise HTTPException(503, "odometry is not answering")


class Change(BaseModel):
    """Describes a place that no longer looks as the map has it, or that the map lacks."""

    id: int
    run: str
    time: float
    position: tuple[float, float, float] = Field(description="Of the LiDAR, in metres in the map's frame.")
    share: float = Field(description="Of the upright points, which the map does not explain; 1 beyond the map.")


def _changes(view: MapView) -> list[Change]:
    log = view.log
    nodes = view.nodes_of([run_id for run_id in log.runs if log.records[run_id].is_guest]).tolist()
    return [
        Change(
            id=node,
            run=keyframe.run_id,
            time=to_seconds(keyframe.stamp),
            position=(placement.map_from_odom @ keyframe.odom_from_lidar)[:3, 3].tolist(),
            share=placement.change,
        )
        for node, keyframe in zip(nodes, view.source.headers(nodes), strict=True)
        if keyframe and (placement := keyframe.placement) and placement.change and placement.map_from_odom is not None
    ]


@router.get("/v1/changes")
def get_changes(backend: Services, map_name: MapName = None) -> list[Change]:
    """Lists the places that need mapping again."""
    with backend.view(map_name) as view:
        return _changes(view)


@router.get("/v1/changes/{id}.bin", response_class=Response)
def get_change_points(backend: Services, id: int, map_name: MapName = None) -> Response:
    """Returns what the robot saw there, as little-endian float32 x, y, z in the map's frame, and intensity."""
    with backend.view(map_name) as view:
        placement = view.log[id].placement if id in view.log else None
        cloud = view.source.clouds([id])[0] if placement else None
        if not (cloud and placement and placement.map_from_odom is not None):
            raise HTTPException(404, f"there is no change {id}")
        return placed_cloud(cloud, placement.map_from_odom @ view.log.odom(id))

"""Serves a robot's optimised pose at every scan."""

from typing import Annotated, Literal

from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import BaseModel

from loopline_gateway.backend import MapName, RobotName, Services, choose
from loopline_gateway.thresholds import GATEWAY
from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import to_row
from loopline_shared.geometry.time import SECOND
from loopline_shared.limits import TRAJECTORY_POSES
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.store.scan_poses import EARLIEST, LATEST, Span, TooManyPoses
from loopline_shared.text.trajectories import to_text

router = APIRouter(tags=["trajectory"])

_MEDIA_TYPES = {"csv": "text/csv", "geojson": "application/geo+json"}


class StampedPose(BaseModel):
    """Gives the LiDAR's pose at one scan: Unix seconds, metres, and a quaternion as xyzw."""

    stamp: float
    position: tuple[float, float, float]
    orientation: tuple[float, float, float, float]


class Path(BaseModel):
    """Lists a robot's poses in one frame of a map."""

    map: str
    robot: str
    frame: str
    version: int
    poses: list[StampedPose]


@router.get(
    "/v1/trajectory", response_model=Path, responses={200: {"content": {"text/plain": {}, "application/geo+json": {}}}}
)
def get_trajectory(
    backend: Services,
    map_name: MapName = None,
    robot: RobotName = None,
    frame: Annotated[
        str | None, Query(description="For runs that are not joined to the map; /v1/map lists them.")
    ] = None,
    run: Annotated[str | None, Query(description="One of the robot's runs, as ROBOT/RUN. Unless given, all.")] = None,
    form: Annotated[Literal["json", "tum", "kitti", "csv", "geojson"], Query(alias="format")] = "json",
    start: Annotated[float | None, Query(description="Unix seconds, inclusive.", allow_inf_nan=False)] = None,
    end: Annotated[float | None, Query(description="Unix seconds, inclusive.", allow_inf_nan=False)] = None,
    step: Annotated[int, Query(ge=1, le=10**9, description="Take every step-th pose.")] = 1,
) -> Path | Response:
    """Returns the LiDAR's pose at every scan, up to the newest keyframe."""
    if start is not None and end is not None and start > end:
        raise HTTPException(400, f"start ({start}) is after end ({end})")
    span = Span(_stamp(start, -GATEWAY.time_tolerance, EARLIEST), _stamp(end, GATEWAY.time_tolerance, LATEST), step)
    with backend.view(map_name) as view:
        robots = {run_id: record.robot for run_id, record in view.log.records.items()}
        robot = choose("robot", robot, set(robots.values()))
        frames = {run_id: view.frame_of(run_id) for run_id in robots if robots[run_id] == robot}
        default_frame = MAP_FRAME if MAP_FRAME in frames.values() else list(frames.values())[-1]
        frame = choose("frame", frame or default_frame, set(frames.values()))
        runs = [run_id for run_id in frames if frames[run_id] == frame]
        scans = view.scan_poses([choose("run", run, runs)] if run else runs, span)
        source, version = view.source, view.version
        georeference = view.georeference if frame == MAP_FRAME else None
    try:
        trajectory = scans.read(source, most=TRAJECTORY_POSES)
    except TooManyPoses:
        detail = f"that is more than {TRAJECTORY_POSES:,} poses; narrow it with start, end or step"
        raise HTTPException(413, detail) from None
    if form != "json":
        try:
            return Response(to_text(trajectory, form, georeference), media_type=_MEDIA_TYPES.get(form, "text/plain"))
        except InputError as error:
            raise HTTPException(409, str(error)) from None
    rows = zip((trajectory.stamps / SECOND).tolist(), to_row(trajectory.poses).tolist(), strict=True)
    listed = [StampedPose(stamp=stamp, position=row[:3], orientation=row[3:]) for stamp, row in rows]
    return Path(map=source.name, robot=robot, frame=frame, version=version, poses=listed)


def _stamp(seconds: float | None, tolerance: float, default: int) -> int:
    return default if seconds is None else int(min(max((seconds + tolerance) * SECOND, EARLIEST), LATEST))

"""Lists maps, deletes maps and runs, and keeps snapshots."""

from typing import Annotated, Literal

from fastapi import APIRouter, HTTPException, Path
from pydantic import BaseModel, Field

from loopline_gateway.backend import Backend, Services
from loopline_gateway.facing import forward_axis
from loopline_shared.geometry.time import to_seconds
from loopline_shared.messages import EndOfRun, Problem, RunRecord
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.messages.uplink import NAME_PATTERN
from loopline_shared.store.map_view import MapView
from loopline_shared.store.packs.manifest import MapImage
from loopline_shared.store.redis.images import catalog, snapshots

router = APIRouter(prefix="/v1/maps", tags=["managing"])

NamedMap = Annotated[str, Path(alias="map", pattern=NAME_PATTERN)]
SnapshotName = Annotated[str, Path(pattern=NAME_PATTERN)]
Verdict = Literal["good", "doubtful", "failed"]


class RunProblem(BaseModel):
    """Gives a reason not to trust a stretch of a run, as summary.json does."""

    code: str
    start: float = Field(description="Unix seconds.")
    end: float
    message: str


class RunInfo(BaseModel):
    """Describes one run of a map."""

    run: str = Field(description="As ROBOT/RUN.")
    start: float = Field(description="Unix seconds.")
    end: float = Field(description="Of its newest keyframe.")
    distance: float = Field(description="Metres.")
    keyframes: int = Field(description="How many of its keyframes remain.")
    frame: str
    state: Literal["open", "ended", "deleting"] = Field(description="A run whose robot died stays open.")
    localization_only: bool
    verdict: Verdict | None = Field(description="Null until it has ended and has been judged, or shows a problem.")
    problems: list[RunProblem] = Field(description="Its doubtful stretches. They are known once it has ended.")
    forward: tuple[float, float, float] | None = Field(
        description="The way that the robot faces, as a unit vector in the LiDAR frame; null until its motion shows it."
    )


class SnapshotInfo(BaseModel):
    """Describes a snapshot."""

    name: str
    time: float = Field(description="Unix seconds.")
    keyframes: int
    bytes: int = Field(description="In all. It shares most of them with its map and with other snapshots.")


class StoredMap(BaseModel):
    """Describes a map, or what is left of a deleted one: its snapshots."""

    map: str
    deleted: bool = False
    keyframes: int = 0
    redis_bytes: int | None = Field(default=0, description="An estimate; null if Redis does not tell.")
    cold_bytes: int = Field(default=0, description="Of its clouds and labels in cold storage.")
    runs: list[RunInfo] = []
    snapshots: list[SnapshotInfo] = []


class StoredMaps(BaseModel):
    """Lists every map."""

    maps: list[StoredMap]


@router.get("")
def list_maps(backend: Services) -> StoredMaps:
    """Lists the maps with their runs, sizes and snapshots."""
    names, kept = backend.store.map_names(), snapshots.all_snapshots(backend.store)
    maps = []
    for name in sorted({*names, *kept}):
        described = describe_map(backend, name) if name in names else StoredMap(map=name, deleted=True)
        described.snapshots = [_describe_snapshot(*each) for each in kept.get(name, {}).items()]
        maps.append(described)
    return StoredMaps(maps=maps)


@router.delete("/{map}", status_code=204)
def delete_map(backend: Services, name: NamedMap) -> None:
    """Deletes a map. Its snapshots stay, and can bring it back."""
    catalog.delete_map(backend.store, backend.map_name(name))


@router.delete("/{map}/runs/{robot}/{run}", status_code=202)
def delete_run(backend: Services, name: NamedMap, robot: str, run: str) -> None:
    """Has the graph take a run out of the map and solve the rest. It is done when the run is no longer listed."""
    run_id = f"{robot}/{run}"
    with backend.view(name) as view:
        if run_id not in view.log.records:
            raise HTTPException(404, f"map {name!r} has no run {run_id!r}")
    backend.store.map(name).delete_run(run_id)


@router.get("/{map}/snapshots")
def list_snapshots(backend: Services, name: NamedMap) -> list[SnapshotInfo]:
    """Lists a map's snapshots, oldest first."""
    kept = snapshots.all_snapshots(backend.store).get(name)
    if kept is None:
        backend.map_name(name)
    return [_describe_snapshot(*each) for each in (kept or {}).items()]


@router.post("/{map}/snapshots/{snapshot}", status_code=201)
def make_snapshot(backend: Services, name: NamedMap, snapshot: SnapshotName) -> SnapshotInfo:
    """Keeps the map as it is now. Robots may go on writing."""
    with backend.packing():
        return _describe_snapshot(snapshot, snapshots.make_snapshot(backend.store, backend.map_name(name), snapshot))


@router.post("/{map}/snapshots/{snapshot}/restore", status_code=204)
def restore_snapshot(backend: Services, name: NamedMap, snapshot: SnapshotName) -> None:
    """Puts the snapshot in place of the map. Whatever came after it is lost, unless another snapshot has it."""
    with backend.packing():
        snapshots.restore_snapshot(backend.store, name, snapshot)


@router.delete("/{map}/snapshots/{snapshot}", status_code=204)
def delete_snapshot(backend: Services, name: NamedMap, snapshot: SnapshotName) -> None:
    """Deletes a snapshot."""
    snapshots.delete_snapshot(backend.store, name, snapshot)


def describe_map(backend: Backend, name: str) -> StoredMap:
    records = backend.store.map(name)
    ends, deletions = records.ended_runs(), records.deletions()
    with backend.view(name) as view:
        runs = [_describe_run(view, run, ends.get(key), key in deletions) for key, run in view.log.records.items()]
    return StoredMap(
        map=name,
        keyframes=sum(run.keyframes for run in runs),
        redis_bytes=catalog.redis_bytes(records),
        cold_bytes=catalog.cold_bytes(records),
        runs=runs,
    )


def _describe_run(view: MapView, run: RunRecord, end: EndOfRun | None, is_deleted: bool) -> RunInfo:
    problems, forward = [*(end.problems if end else ()), *(run.problems or ())], forward_axis(view.log, run.run_id)
    return RunInfo(
        run=run.run_id,
        start=to_seconds(run.first_stamp),
        end=to_seconds(run.last_stamp),
        distance=round(run.travel, 2),
        keyframes=len(view.log.runs.get(run.run_id, ())),
        frame=view.frame_of(run.run_id),
        state="deleting" if is_deleted else "ended" if end else "open",
        localization_only=run.is_guest,
        verdict=_verdict(run, end, problems, is_joined=run.is_guest or view.frame_of(run.run_id) == MAP_FRAME),
        problems=[_describe_problem(problem, run) for problem in problems],
        forward=None if forward is None else forward.tolist(),
    )


def _describe_problem(problem: Problem, run: RunRecord) -> RunProblem:
    start = run.first_stamp if problem.start is None else problem.start
    end = run.last_stamp if problem.end is None else problem.end
    return RunProblem(code=problem.code, start=to_seconds(start), end=to_seconds(end), message=problem.message)


def _verdict(run: RunRecord, end: EndOfRun | None, problems: list[Problem], *, is_joined: bool) -> Verdict | None:
    if any(problem.is_fatal for problem in problems):
        return "failed"
    if problems or (end and not is_joined):
        return "doubtful"
    return "good" if end and run.problems is not None else None


def _describe_snapshot(name: str, image: MapImage) -> SnapshotInfo:
    return SnapshotInfo(name=name, time=image.time, keyframes=image.keyframes, bytes=image.size)

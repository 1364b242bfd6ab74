"""Reports the state of the services to people, orchestrators and Prometheus."""

import time
from collections.abc import Iterator
from typing import Literal

from fastapi import APIRouter, HTTPException, Response
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from pydantic import BaseModel, Field

from loopline_gateway.backend import Services
from loopline_gateway.status.metrics import Sample, gauges, robot_metrics
from loopline_gateway.status.robots import RobotStatus, robot_status
from loopline_shared.geometry.time import to_seconds
from loopline_shared.messages import Heartbeat, RobotRecord
from loopline_shared.runtime import SILENT_SECONDS

router = APIRouter(tags=["health"])
robot_router = APIRouter(tags=["health"])  # in its place, on a robot


class ServiceStatus(BaseModel):
    """Describes one instance of a service, from its last heartbeat."""

    service: str
    instance: str
    state: Literal["ready", "finished", "stopped", "silent"]
    age: float = Field(description="Seconds since its last heartbeat.")
    lag: int = Field(description="Keyframes that wait for it; for odometry, those in its spool.")
    counters: dict[str, float]


class MapStatus(BaseModel):
    """Counts a map's keyframes: stored, searched for loops, and optimised."""

    map: str
    robots: list[str]
    keyframes: int
    kept: int = Field(description="How many of those remain after pruning.")
    searched: int
    optimised: int
    set_aside: dict[int, str] = Field(description="Keyframes that no detector could search, and why.")


class StoreStatus(BaseModel):
    """Tells whether the store, or a map in it, was put back to an earlier state."""

    reloaded_at: float | None = Field(description="Unix seconds of the last time; null if never.")
    reloads: int


class Status(BaseModel):
    """Lists every service, robot and map."""

    services: list[ServiceStatus]
    robots: list[RobotStatus]
    maps: list[MapStatus]
    store: StoreStatus | None = Field(default=None, description="Null on a robot.")


class Health(BaseModel):
    """Says that a health check passed."""

    status: Literal["ok"] = "ok"


@router.get("/v1/status")
def get_status(backend: Services) -> Status:
    """Returns the state and lag of each service, and what is known of each robot."""
    maps = []
    for records in map(backend.store.map, backend.store.map_names()):
        solution, searched = records.solution(), records.search_count()
        maps.append(
            MapStatus(
                map=records.name,
                robots=records.robots(),
                set_aside=records.set_aside(),
                keyframes=records.node_count(),
                kept=records.kept_count(),
                searched=searched,
                optimised=solution.nodes if solution else 0,
            )
        )
    lags = {
        "loops": sum(each.keyframes - each.searched for each in maps),
        "graph": sum(each.keyframes - each.optimised for each in maps),
    }
    return Status(
        services=[_service_status(beat, lags) for beat in backend.store.heartbeats()],
        robots=[robot_status(record, on_robot=False) for record in backend.known_robots()],
        maps=maps,
        store=StoreStatus(**backend.store.reloads()._asdict()),
    )


@robot_router.get("/v1/status")
def get_robot_status(backend: Services) -> Status:
    """Returns the state of this robot's services, its link, its spool, its sensors and its tracking."""
    beats = backend.store.heartbeats()
    records = [RobotRecord(robot=beat.report.robot, heartbeat=beat) for beat in beats if beat.report]
    unheard = RobotStatus(robot=backend.settings.robot, link="unknown", cause="odometry has not reported yet")
    return Status(
        services=[_service_status(beat, {}) for beat in beats],
        robots=[robot_status(record, on_robot=True) for record in records] or [unheard],
        maps=[],
    )


def _service_status(beat: Heartbeat, lags: dict[str, int]) -> ServiceStatus:
    age = max(to_seconds(time.time_ns() - beat.received), 0.0)
    return ServiceStatus(
        service=beat.service,
        instance=beat.instance,
        state="silent" if beat.state == "ready" and age > SILENT_SECONDS else beat.state,
        age=age,
        lag=lags.get(beat.service, round(beat.counters.get("spool_records", 0))),
        counters=beat.counters,
    )


@router.get("/healthz")
async def alive() -> Health:
    """Succeeds while the gateway's process is up."""
    return Health()


@router.get("/readyz")
def ready(backend: Services) -> Health:
    """Succeeds if the store answers and a map server is running."""
    states = {_service_status(beat, {}).state for beat in backend.store.heartbeats() if beat.service == "maps"}
    if "ready" not in states:
        raise HTTPException(503, "no map server is running")
    return Health()


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(backend: Services) -> Response:
    """Returns /v1/status in Prometheus's format."""
    return _as_metrics(get_status(backend))


@robot_router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics_of_robot(backend: Services) -> Response:
    """Returns /v1/status in Prometheus's format."""
    return _as_metrics(get_robot_status(backend))


def _as_metrics(status: Status) -> Response:
    registry = CollectorRegistry()
    registry.register(_MetricsCollector(status))  # type: ignore[arg-type,unused-ignore]
    return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)


class _MetricsCollector:
    """Converts a status into Prometheus gauges."""

    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        counters = (
            Sample(name, name.replace("_", " "), value, {"service": each.service, "replica": each.instance})
            for each in self._status.services
            for name, value in (each.counters | {"up": float(each.state == "ready"), "lag": each.lag}).items()
        )
        stored = GaugeMetricFamily("loopline_map_keyframes", "keyframes in a map", labels=["map"])
        for entry in self._status.maps:
            stored.add_metric([entry.map], entry.kept)
        yield from (*gauges("loopline_", counters), stored, *robot_metrics(self._status.robots))
        if store := self._status.store:
            yield CounterMetricFamily("loopline_store_reloads", "times it was put back", store.reloads)

"""Places keyframes and runs in the frames that users see, and the map on the Earth."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from loopline_graph.relocalization import RunLocalizer
from loopline_graph.submaps.records import RigidSubmap, RunGroup
from loopline_graph.submaps.structure import SubmapGraph
from loopline_shared.arrays import Array
from loopline_shared.geometry.geodesy import frame_at, to_geodetic
from loopline_shared.geometry.se3 import blend, invert
from loopline_shared.messages import Correction, Georeference
from loopline_shared.messages.backend import MAP_FRAME


class Placement:
    """Reads the graph's result as it stands. It holds until the graph next changes."""

    def __init__(self, graph: SubmapGraph, localizers: Mapping[str, RunLocalizer]) -> None:
        self._graph, self._localizers = graph, localizers
        self._main = min(graph.head.groups.values(), key=lambda group: group.first_node, default=None)
        self._earth = graph.head.gnss.origin  # of the frame in which georeferenced groups are given out
        self.output_from_enu = np.eye(4)  # from the frame at the first fix, in which they are solved
        self.georeference: Georeference | None = None
        if self._earth and self._main and self._main.is_georeferenced:
            self._move_origin(self._earth, self._main)

    @property
    def poses(self) -> Array:
        """Returns map_from_lidar (N, 4, 4) for each of the log's nodes."""
        return self.poses_of(self._graph.log.nodes)

    def poses_of(self, nodes: Array | Sequence[int], *, refined: bool = True) -> Array:
        """Returns these nodes' poses (M, 4, 4), each in its run's frame."""
        graph, nodes = self._graph, np.asarray(nodes, np.int64)
        poses = np.zeros((len(nodes), 4, 4))
        places: dict[str, list[int]] = defaultdict(list)
        for place, node in enumerate(nodes.tolist()):
            places[graph.log.run_id(node)].append(place)
        for run_id, own in places.items():
            if run_id in self._localizers:
                poses[own] = self._localizers[run_id].poses(nodes[own], graph.log, self.poses_of)
            else:
                poses[own] = self._mapped_poses(run_id, nodes[own], refined=refined)
        return poses

    def frame_of(self, run_id: str) -> str:
        """Names the frame of a run's poses."""
        if run_id in self._localizers:
            return MAP_FRAME if self._localizers[run_id].has_poses else run_id
        name, main = self._graph.runs[run_id].group, self._main
        group = self._graph.head.groups.get(name)
        is_in_map = main and group and (group is main or (group.is_georeferenced and main.is_georeferenced))
        return MAP_FRAME if is_in_map else name

    @property
    def corrections(self) -> list[Correction]:
        return [self.correction(run_id) for run_id in self._graph.log.records]

    def correction(self, run_id: str) -> Correction:
        """Returns a run's map_from_odom at its newest keyframe."""
        log, run, frame = self._graph.log, self._graph.runs.get(run_id), self.frame_of(run_id)
        group = self._graph.head.groups.get(run.group) if run else None
        is_georeferenced = group is not None and group.is_georeferenced
        map_from_odom = np.eye(4)
        if run and run.group_from_odom is not None:
            map_from_odom = self.output_from_enu @ run.group_from_odom if is_georeferenced else run.group_from_odom
        elif nodes := log.runs.get(run_id):
            map_from_odom = self.poses_of(nodes[-1:])[0] @ invert(log.odom(nodes[-1]))
        if run:
            georeference = self._earth if is_georeferenced else None
        elif self._localizers[run_id].is_localized:
            georeference = self.georeference
        else:
            frame, georeference = run_id, None
        return Correction(
            **log.records[run_id].ids, map_from_odom=map_from_odom, frame=frame, georeference=georeference
        )

    def _mapped_poses(self, run_id: str, nodes: Array, *, refined: bool) -> Array:
        """Blends each keyframe's pose from its own submap and the next: equation G13 of docs/estimator.md."""
        graph = self._graph
        submaps = [graph.submap_of(node) for node in nodes.tolist()]
        ranks = [submap.nodes.index(node) for submap, node in zip(submaps, nodes.tolist(), strict=True)]
        ends = {submap.id: self._corrections_at_ends(submap) for submap in {each.id: each for each in submaps}.values()}
        own, following = np.array([ends[submap.id] for submap in submaps]).swapaxes(0, 1)
        shares = [
            min(submap.variances[rank] / submap.following_variance, 1.0) if submap.following_variance else 0.0
            for submap, rank in zip(submaps, ranks, strict=True)
        ]
        odometry = graph.log.column("odom_from_lidar", nodes)
        poses = blend(own @ odometry, following @ odometry, np.array(shares))
        for place, (submap, rank) in enumerate(zip(submaps, ranks, strict=True)):
            if refined and submap.refinements is not None:
                poses[place] = poses[place] @ submap.refinements[rank]
        return self.output_from_enu @ poses if graph.group_of(int(nodes[0])).is_georeferenced else poses

    def _corrections_at_ends(self, submap: RigidSubmap) -> list[Array]:
        """Returns group_from_odom (4, 4) by the submap, and by the one that follows it."""
        graph = self._graph
        following = submap if submap.following is None else graph.submaps[submap.following]
        return [graph.poses[each.id] @ each.submap_from_odom for each in (submap, following)]

    def _move_origin(self, first_fix: Georeference, main: RunGroup) -> None:
        """Takes as the map's frame the east, north and up at the main group's first pose."""
        origin = (self._graph.poses[main.anchor] @ main.anchor_from_first)[:3, 3]
        self.output_from_enu = invert(frame_at(first_fix, origin))
        longitude, latitude, altitude = to_geodetic(first_fix, origin).tolist()
        self.georeference = self._earth = Georeference(
            latitude=latitude,
            longitude=longitude,
            altitude=altitude if main.has_altitude else 0.0,
            has_altitude=main.has_altitude,
        )

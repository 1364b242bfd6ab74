"""Defines every message and stored record. docs/formats.md describes how they travel."""

from loopline_shared.messages.backend import (
    Correction,
    Descriptor,
    Labels,
    Loop,
    LoopSearch,
    PoseBlock,
    Refusal,
    Solution,
)
from loopline_shared.messages.cloud import Cloud, PackedCloud
from loopline_shared.messages.editions import (
    Edition,
    FoldedLoop,
    History,
    IndexBlock,
    RetiredScans,
    RunRecord,
    Visit,
)
from loopline_shared.messages.localization import Georeference, InitialPose, Localization, OnBoardPlacement
from loopline_shared.messages.map_tiles import MapTilesAnswer, MapTilesRequest, TileIndex
from loopline_shared.messages.problems import Problem
from loopline_shared.messages.queries import (
    ExportPiece,
    ExportRequest,
    MapOutline,
    OutlineRequest,
    Refused,
    Tile,
    TileRequest,
)
from loopline_shared.messages.sensors import EndOfInput, Fix, Imu, Rig, Scan, Wheels
from loopline_shared.messages.status import Heartbeat, HeartbeatAck, RobotRecord, RobotReport
from loopline_shared.messages.uplink import (
    Ack,
    Calibration,
    EndOfRun,
    FromRun,
    Keyframe,
    LivePose,
    Tracking,
    Upload,
)

__all__ = [
    "Ack",
    "Calibration",
    "Cloud",
    "Correction",
    "Descriptor",
    "Edition",
    "EndOfInput",
    "EndOfRun",
    "ExportPiece",
    "ExportRequest",
    "Fix",
    "FoldedLoop",
    "FromRun",
    "Georeference",
    "Heartbeat",
    "HeartbeatAck",
    "History",
    "Imu",
    "IndexBlock",
    "InitialPose",
    "Keyframe",
    "Labels",
    "LivePose",
    "Localization",
    "Loop",
    "LoopSearch",
    "MapOutline",
    "MapTilesAnswer",
    "MapTilesRequest",
    "OnBoardPlacement",
    "OutlineRequest",
    "PackedCloud",
    "PoseBlock",
    "Problem",
    "Refusal",
    "Refused",
    "RetiredScans",
    "Rig",
    "RobotRecord",
    "RobotReport",
    "RunRecord",
    "Scan",
    "Solution",
    "Tile",
    "TileIndex",
    "TileRequest",
    "Tracking",
    "Upload",
    "Visit",
    "Wheels",
]

"""Every message and stored record. docs/formats.md describes how they travel."""

from loopline_shared.messages.backend import (
    Correction,
    Descriptor,
    Georeference,
    Loop,
    LoopSearch,
    PoseBlock,
    Refusal,
    Solution,
)
from loopline_shared.messages.cloud import Cloud, PackedCloud
from loopline_shared.messages.queries import MapOutline, OutlineRequest, Refused, Tile, TileRequest
from loopline_shared.messages.sensors import EndOfInput, Fix, Imu, Rig, Scan
from loopline_shared.messages.uplink import Ack, EndOfRun, FromRun, Heartbeat, Keyframe, LivePose, Tracking, Upload

__all__ = [
    "Ack",
    "Cloud",
    "Correction",
    "Descriptor",
    "EndOfInput",
    "EndOfRun",
    "Fix",
    "FromRun",
    "Georeference",
    "Heartbeat",
    "Imu",
    "Keyframe",
    "LivePose",
    "Loop",
    "LoopSearch",
    "MapOutline",
    "OutlineRequest",
    "PackedCloud",
    "PoseBlock",
    "Refusal",
    "Refused",
    "Rig",
    "Scan",
    "Solution",
    "Tile",
    "TileRequest",
    "Tracking",
    "Upload",
]

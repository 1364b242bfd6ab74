"""Lists every key of a map, by how it is saved. A new key must be added here, or saving refuses the map."""

from loopline_shared.messages import (
    Correction,
    Descriptor,
    Edition,
    EndOfRun,
    IndexBlock,
    Keyframe,
    Labels,
    LivePose,
    LoopSearch,
    PoseBlock,
    RetiredScans,
    Solution,
    Visit,
)
from loopline_shared.messages.wire import Message
from loopline_shared.store.redis.cold.blocks import COLD_PARTS

Content = type[Message] | type[int] | type[str] | type[bytes]  # what each value is; bytes are the graph's own records

VALUES = "values"  # the part that holds all the strings, each under its key's name
STRINGS: dict[str, Content] = {
    "count": int,
    "descriptor_type": str,
    "edition": Edition,
    "edition_number": int,
    "relabelled": int,
    "solution": Solution,
}
HASHES: dict[str, Content] = {
    "checkpoint": bytes,
    "corrections": Correction,
    "deletions": int,
    "ends": EndOfRun,
    "index": IndexBlock,
    "labelled_to": int,
    "live": LivePose,
    "live_runs": str,
    "newest": int,
    "poses": PoseBlock,
    "retired": RetiredScans,
    "set_aside": str,
    "visits": Visit,
}
SETS = ("inherited", "vetoes")  # saved as fields with empty values
WORK = "work"  # likewise: the nodes that wait for a detector
# Each has a pack for each block of nodes.
BLOCKED: dict[str, Content] = {
    "searches": LoopSearch,
    "descriptors": Descriptor,
    "clouds": Keyframe,
    "labels": Labels,
    "nodes": Keyframe,
}

PARTS = (VALUES, *HASHES, *SETS, WORK, *BLOCKED)
KEYS = (*STRINGS, *HASHES, *SETS, WORK, *BLOCKED, *COLD_PARTS.values(), "loading")

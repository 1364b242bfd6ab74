"""Checks a map from outside before any service reads it, since one bad record could stop them for every map."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import msgpack

from loopline_shared.messages import Keyframe
from loopline_shared.messages.wire import FORMAT_VERSION, Message, WireError, from_record
from loopline_shared.store.map_view import MapSource, MapView
from loopline_shared.store.packs.manifest import MapImage
from loopline_shared.store.packs.pack import Damaged, from_pack
from loopline_shared.store.packs.storage import PackSource
from loopline_shared.store.redis.connection import StoreRefuses, StoreUnavailable
from loopline_shared.store.redis.images.parts import BLOCKED, HASHES, SETS, STRINGS, VALUES, WORK, Content
from loopline_shared.store.scan_poses import Span

FindDefect = Callable[[Keyframe], str | None]


class ImageCheck:
    """Checks each record, and that the parts agree. Whatever is wrong raises Damaged."""

    def __init__(self, image: MapImage, source: PackSource, find_defect: FindDefect) -> None:
        self._image, self._source, self._find_defect = image, source, find_defect
        self.values: dict[str, Any] = {}  # of the map's strings
        self._nodes: dict[str, set[int]] = {}  # by part

    def check_records(self) -> None:
        for name, record in self._records(VALUES):
            _require(name in STRINGS, f"it has an unknown value {name[:40]!r}")
            self.values[name] = _parse(record, STRINGS[name], name)
        for part, content in HASHES.items():
            for field, record in self._records(part):
                _parse(record, content, f"{part}/{field[:80]}")
        for part in SETS:
            for field, _ in self._records(part):
                _require(bool(field), f"{part} has an entry without a name")
        for part in (WORK, "set_aside"):
            nodes = [_parse(field.encode(), int, part) for field, _ in self._records(part)]
            _require(part != WORK or nodes == sorted(nodes), "its jobs are out of order")
            self._nodes[part] = set(nodes)
        for part, content in BLOCKED.items():
            self._check_blocks(part, content)
        self._check_agreement()

    def check_view(self, records: MapSource) -> None:
        """Reads the loaded map as the services will. Without `check_records` before it, that might never end."""
        try:
            view = MapView(records).refresh()
            view.frames()
            view.loops()
            view.folded_loops()
            view.scan_poses(list(view.log.records), Span())
        except (*StoreUnavailable, StoreRefuses):
            raise
        except Exception as error:  # columns that disagree fail in any number of ways
            raise Damaged(f"its index, poses and loops do not agree: {error!r:.200}") from None
        _require(view.log.nodes.tolist() == sorted(self._nodes["nodes"]), "its index does not list its keyframes")

    def _records(self, part: str) -> Iterator[tuple[str, bytes]]:
        seen: set[str] = set()
        for entry in self._image.packs([part]):
            records = from_pack(entry.read(self._source))
            _require(bool(records) and seen.isdisjoint(records), f"{part} has an empty pack, or a record twice")
            if part in BLOCKED:
                _require(records.keys() == set(map(str, entry.nodes)), f"{entry.name} holds other nodes than it says")
            seen.update(records)
            yield from records.items()

    def _check_blocks(self, part: str, content: Content) -> None:
        blocks = [entry.block for entry in self._image.packs([part])]
        _require(None not in blocks and len(set(blocks)) == len(blocks), f"{part} does not have one pack to a block")
        self._nodes[part] = set()
        for field, record in self._records(part):
            message = _parse(record, content, f"{part}/{field}")
            if isinstance(message, Keyframe):
                defect = self._find_defect(message)
                _require(defect is None, f"keyframe {field}: {defect}")
            else:
                _require(message.node == int(field), f"{part}/{field} is another node's")
            self._nodes[part].add(int(field))

    def _check_agreement(self) -> None:
        count, edition, solution = self.values.get("count", 0), self.values.get("edition"), self.values.get("solution")
        nodes, indexed = self._nodes["nodes"], edition.nodes if edition else 0
        _require(bool(nodes), "it has no keyframes")
        _require(all(each <= nodes for each in self._nodes.values()), "it has records of keyframes that it lacks")
        numbers = {edition.number if edition else 0, solution.edition if solution else 0}
        _require(numbers == {self.values.get("edition_number", 0)}, "its solution is not of its edition")
        _require(not edition or edition.number > 0, "its edition has no number")
        _require(0 <= indexed <= (solution.nodes if solution else 0) <= count, "its counts of keyframes disagree")
        newer = {node for node in nodes if node >= indexed}
        _require(max(nodes) < count and len(newer) == count - indexed, "it lacks some of its newest keyframes")
        _require(newer <= self._nodes["searches"] | self._nodes[WORK], "a keyframe is neither searched nor waiting")


def _parse(record: bytes, content: Content, where: str) -> Any:
    try:
        if issubclass(content, Message):
            return from_record(record, content)
        if content is int:
            _require(bool(re.fullmatch(rb"0|[1-9]\d{0,15}", record)), f"{where} is not a number")
            return int(record)
        if content is str:
            return record.decode()
        # Only the graph knows the fields of its own records.
        version = msgpack.unpackb(msgpack.unpackb(record)[0], strict_map_key=False)["version"]
        _require(version == FORMAT_VERSION, f"{where} is of another version")
        return record
    except Damaged:
        raise
    except (WireError, ValueError, TypeError, LookupError, msgpack.UnpackException) as error:
        raise Damaged(f"{where} cannot be read: {error!s:.200}") from None


def _require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise Damaged(otherwise)

"""Defines a saved map's manifest, which names the packs that hold each part of each map."""

import json
import zlib
from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import BaseModel, Field, ValidationError

from loopline_shared.errors import InputError
from loopline_shared.messages.backend import BLOCK_NODES
from loopline_shared.messages.uplink import Name, RecordNumber
from loopline_shared.store.packs.pack import PACK_NAME, Damaged, from_pack, name_of
from loopline_shared.store.packs.storage import PackSource
from loopline_shared.store.thresholds import PACKS

MANIFEST = "manifest.json"
SAVED_FORMAT = 2
_ABOUT = "A Loopline map. Each part lists its files in packs/, which are named by their SHA-256. See docs/formats.md."


class PackEntry(BaseModel, frozen=True):
    """Names a pack. If its records go by node, it also says which nodes of which block they are."""

    name: str = Field(pattern=f"^{PACK_NAME}$")
    size: int = Field(gt=0, le=PACKS.largest)
    block: int | None = Field(default=None, ge=0, lt=2**40)
    mask: str | None = Field(default=None, pattern=f"^[0-9a-f]{{1,{BLOCK_NODES // 4}}}$")  # the first node is bit 0

    @classmethod
    def of(cls, pack: bytes, nodes: Iterable[int] = ()) -> "PackEntry":
        """`nodes` are those of its records, if they go by node."""
        nodes = list(nodes)
        if not nodes:
            return cls(name=name_of(pack), size=len(pack))
        mask = sum(1 << node % BLOCK_NODES for node in nodes)
        return cls(name=name_of(pack), size=len(pack), block=nodes[0] // BLOCK_NODES, mask=f"{mask:x}")

    @property
    def nodes(self) -> set[int]:
        first, mask = (self.block or 0) * BLOCK_NODES, int(self.mask or "0", 16)
        return {first + bit for bit in range(mask.bit_length()) if mask >> bit & 1}

    def read(self, source: PackSource) -> bytes:
        """Returns the whole pack, or raises Damaged."""
        pack = source.read(self.name, [(0, self.size)])[0]
        if name_of(pack) != self.name:
            raise Damaged(f"packs/{self.name} is not as it was saved")
        return pack

    def records(self, source: PackSource) -> dict[str, bytes]:
        """Returns all its records, or raises Damaged."""
        try:
            return from_pack(source.read(self.name, [(0, self.size)])[0])
        except Damaged as error:
            raise Damaged(f"packs/{self.name} is not as it was saved: {error}") from None


class MapImage(BaseModel, frozen=True):
    """Describes one map as it was at one moment."""

    time: float = Field(ge=0, lt=1e11)  # Unix seconds
    keyframes: int = Field(ge=0)
    parts: dict[Annotated[str, Field(pattern=r"^[a-z_]{1,40}$")], list[PackEntry]]

    def packs(self, parts: Iterable[str] | None = None) -> list[PackEntry]:
        return [entry for part in (self.parts if parts is None else parts) for entry in self.parts.get(part, ())]

    @property
    def size(self) -> int:
        return sum(entry.size for entry in self.packs())


class Manifest(BaseModel, frozen=True):
    """Lists the maps of a store, and the snapshots of each."""

    maps: dict[Name, MapImage]
    snapshots: dict[Name, dict[Name, MapImage]] = {}
    receipts: dict[Name, dict[str, RecordNumber]] | None = None  # by map, and by ROBOT/SPOOL

    def snapshot_packs(self) -> list[PackEntry]:
        return [entry for named in self.snapshots.values() for image in named.values() for entry in image.packs()]

    def packs(self) -> list[PackEntry]:
        """Returns each pack once."""
        entries = [*(entry for image in self.maps.values() for entry in image.packs()), *self.snapshot_packs()]
        return list({(entry.name, entry.size): entry for entry in entries}.values())

    def to_bytes(self) -> bytes:
        fields = {"format": SAVED_FORMAT, "about": _ABOUT} | self.model_dump(exclude_none=True)
        return json.dumps(fields | {"crc32": _checksum(fields)}, indent=1).encode() + b"\n"

    @classmethod
    def from_bytes(cls, content: bytes) -> "Manifest":
        if format_of(content) != SAVED_FORMAT:
            raise Damaged(f"{MANIFEST} is not of format {SAVED_FORMAT}")
        fields = json.loads(content)
        if fields.pop("crc32", None) != _checksum(fields):
            raise Damaged(f"{MANIFEST} is not as it was saved")
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            first = error.errors()[0]
            raise Damaged(f"{MANIFEST} is wrong at {'.'.join(map(str, first['loc']))[:200]}: {first['msg']}") from None


def format_of(manifest: bytes) -> int:
    """Returns a manifest's format, and refuses a newer one."""
    try:
        found = json.loads(manifest)["format"]
    except (ValueError, LookupError, TypeError, RecursionError):
        found = None
    if type(found) is not int or found < 1:
        raise Damaged(f"{MANIFEST} is not as it was saved")
    if found > SAVED_FORMAT:
        raise InputError(f"the map has format {found}, from a newer Loopline; upgrade to open it")
    return found


def _checksum(fields: Any) -> int:
    return zlib.crc32(json.dumps(fields, sort_keys=True, separators=(",", ":")).encode())

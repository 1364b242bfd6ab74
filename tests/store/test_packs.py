"""Whatever bytes the readers of packs, manifests and archives get, they give what was written or name the damage."""

import io
import struct
import tarfile
import zlib
from contextlib import suppress

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from loopline_shared.errors import InputError
from loopline_shared.store.packs.archive import ArchiveReader, archive_size, write_archive
from loopline_shared.store.packs.manifest import Manifest, MapImage, PackEntry
from loopline_shared.store.packs.pack import Damaged, from_pack, index_end, to_pack
from loopline_shared.store.thresholds import PACKS

RECORDS = st.dictionaries(st.text(max_size=8), st.binary(max_size=40), max_size=6)
PACK = to_pack({"256": b"one", "300": b"two"})
ENTRY = PackEntry.of(PACK, [256, 300])
MANIFEST = Manifest(maps={"site": MapImage(time=1, keyframes=2, parts={"clouds": [ENTRY]})})
ARCHIVE = b"".join(write_archive(MANIFEST, lambda entry: PACK))


def spoilt(content, data):
    at = data.draw(st.integers(0, len(content) - 1))
    flipped = content[:at] + bytes([content[at] ^ data.draw(st.integers(1, 255))]) + content[at + 1 :]
    return data.draw(st.sampled_from([content[:at], flipped, content[:at] + content[at + 1 :]]))


@given(RECORDS, st.data())
def test_a_pack_gives_its_records_back_and_shows_any_change(records, data):
    assert from_pack(to_pack(records)) == records
    for wrong in (spoilt(to_pack(records), data), to_pack(records) + b"\0"):
        with pytest.raises(Damaged):
            from_pack(wrong)


@given(
    st.recursive(st.integers(-5, 2**40) | st.text(max_size=2) | st.none(), st.lists).map(msgpack.packb) | st.binary()
)
def test_any_index_with_a_right_checksum_is_read_or_refused(index):
    with suppress(Damaged):
        from_pack(b"LOOPACK2" + struct.pack("<II", len(index), zlib.crc32(index)) + index)


def test_one_read_holds_the_index_of_any_block():
    index = msgpack.packb([(str(2**48 + node), PACKS.largest, 2**32 - 1) for node in range(256)])
    assert index_end(to_pack({})) + len(index) <= PACKS.block_index_bytes


@given(st.data())
def test_a_manifest_is_the_same_or_refused(data):
    with suppress(InputError):
        assert Manifest.from_bytes(spoilt(MANIFEST.to_bytes(), data)) == MANIFEST


@given(st.data())
def test_an_archive_is_the_same_or_refused(data):
    with suppress(InputError):
        archive = ArchiveReader(io.BytesIO(spoilt(ARCHIVE, data)))
        assert (archive.manifest, ENTRY.read(archive)) == (MANIFEST, PACK)


def test_tar_reads_an_archive_and_can_make_one():
    assert len(ARCHIVE) == archive_size(MANIFEST)
    again = io.BytesIO()
    with (
        tarfile.open(fileobj=io.BytesIO(ARCHIVE)) as ours,
        tarfile.open(None, "w", again, tarfile.GNU_FORMAT) as theirs,
    ):
        for member in ours:
            theirs.addfile(member.replace(name=f"./{member.name}"), ours.extractfile(member))
    archive = ArchiveReader(again)
    assert archive.manifest.maps["site"].packs()[0].nodes == {256, 300}
    assert ENTRY.read(archive) == PACK


@pytest.mark.parametrize(
    ("name", "kind"),
    [("../manifest.json", tarfile.REGTYPE), ("/manifest.json", tarfile.REGTYPE), ("manifest.json", tarfile.SYMTYPE)],
)
def test_an_archive_holds_only_a_maps_own_plain_files(name, kind):
    member = tarfile.TarInfo(name)
    member.type = kind
    with pytest.raises(Damaged, match="not a file of a saved map"):
        ArchiveReader(io.BytesIO(member.tobuf() + ARCHIVE))


def test_a_manifest_names_no_path():
    escaping = MANIFEST.model_copy(deep=True)
    escaping.maps["site"].parts["clouds"][0] = ENTRY.model_copy(update={"name": f"../{ENTRY.name}"})
    with pytest.raises(Damaged, match=r"clouds\.0\.name"):
        Manifest.from_bytes(escaping.to_bytes())

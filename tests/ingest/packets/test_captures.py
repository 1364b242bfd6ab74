"""A capture is read over IPv4 or IPv6, and every packet of it that is not used is counted and named."""

import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.bags import Read
from support.ouster import FIXTURES, Reference, too_large
from support.packets import ethernet_frames, ip_packets, write_capture

from loopline.commands import doctor
from loopline_ingest.packets.datagrams import open_datagrams
from loopline_ingest.packets.kinds import Datagram
from loopline_ingest.packets.network.capture import read_datagrams
from loopline_ingest.packets.network.ip import Reassembler
from loopline_ingest.packets.ouster.metadata import Metadata
from loopline_ingest.recording import Notes
from loopline_shared.config.settings import InputSettings, Settings
from loopline_shared.errors import InputError

SENDERS = st.sampled_from(["192.0.2.1", "fe80::be0f:a7ff:fe00:1"])


@pytest.fixture
def ouster(tmp_path):
    return Reference(FIXTURES / "RNG19_RFL8_SIG16_NIR16.npz", tmp_path)


@pytest.mark.parametrize("sender", ["192.0.2.1", "fe80::be0f:a7ff:fe00:1"])
@pytest.mark.parametrize("tags", [b"", b"\x81\0\0\1", b"\x88\xa8\0\1\x81\0\0\2"], ids=["plain", "VLAN", "QinQ"])
def test_either_ip_version_gives_the_sdks_points(ouster, sender, tags):
    write_capture(ouster.capture, ethernet_frames([each._replace(sender=sender) for each in ouster.datagrams], tags))
    assert too_large(ouster.differences()) == {}
    assert sender in ouster.notes.choices["LiDAR"].finding and ouster.notes.warnings == []


@pytest.mark.parametrize(
    ("link_type", "header"), [(113, bytes(14) + b"\x86\xdd"), (276, b"\x86\xdd" + bytes(18)), (229, b"")]
)
def test_ipv6_on_any_interface(tmp_path, link_type, header):
    sent = Datagram(0, "fe80::1", 7502, bytes(range(256)) * 20)
    path = write_capture(tmp_path / "any.pcap", [(0, header + each) for each in ip_packets(sent)], link_type)
    assert list(read_datagrams(path, Notes())) == [sent]


@given(sender=SENDERS, payload=st.binary(max_size=300), random=st.randoms())
def test_fragments_join_in_any_order(sender, payload, random):
    sent, reassembler = Datagram(5, sender, 7502, payload), Reassembler(notes := Notes())
    random.shuffle(fragments := list(ip_packets(sent, mtu=100)))
    assert [found for each in fragments if (found := reassembler.add(5, each))] == [sent]
    reassembler.finish()
    assert notes.warnings == []


@given(sender=SENDERS, length=st.integers(0, 100), changes=st.dictionaries(st.integers(0, 60), st.integers(0, 255)))
def test_a_damaged_ip_packet_is_a_datagram_or_is_counted(sender, length, changes):
    (whole,) = ip_packets(Datagram(0, sender, 7502, bytes(40)))
    reassembler = Reassembler(notes := Notes())
    found = reassembler.add(0, bytes(changes.get(at, value) for at, value in enumerate(whole[:length])))
    reassembler.finish()
    assert bool(found) + notes.skipped.total() == 1


def test_an_old_fragment_does_not_fill_a_datagram_with_the_same_id():
    old, new = (Datagram(time, "192.0.2.1", 7502, bytes([fill]) * 2000) for time, fill in [(0, 1), (10**11, 2)])
    reassembler = Reassembler(notes := Notes())
    reassembler.add(old.time, list(ip_packets(old))[1])
    assert [reassembler.add(new.time, each) for each in ip_packets(new)] == [None, new]
    assert notes.packets["lost_packets"] == 1


def with_strays(ouster):
    own = ouster.datagrams
    strays = [
        *[Datagram(own[0].time, "192.0.2.9", 5353, b"hello")] * 3,
        Datagram(own[0].time, "127.0.0.1", 7502, own[0].payload[:-100]),
        Datagram(own[0].time, "127.0.0.1", 7503, bytes(60)),
        Datagram(own[0].time, "127.0.0.1", 7504, b"\3" + bytes(679)),
    ]
    frames = ethernet_frames([strays[0], *own[:3], *strays[1:], *own[3:]])
    time, frame = frames[0]
    others = [frame[:12] + b"\x08\x06" + bytes(28), frame[:23] + b"\6" + frame[24:], frame[:-2]]
    return write_capture(ouster.capture, [*frames, *((time, each) for each in others)])


def test_what_is_not_understood_is_counted_and_logged_once_for_each_kind(ouster, caplog):
    with_strays(ouster)
    assert too_large(ouster.differences()) == {}
    assert ouster.notes.skipped == {
        "unknown packets from 192.0.2.9 to port 5353": 3,
        "unreadable packets of 3228 bytes from 127.0.0.1": 1,
        "unknown packets from 127.0.0.1 to port 7503": 1,
        "Ouster zone packets from 127.0.0.1 to port 7504": 1,
        "packets that are not IP": 1,
        "packets that are not UDP": 1,
        "IP packets that are damaged or cut short": 1,
    }
    assert len([each for each in caplog.records if each.levelno == logging.WARNING]) == 7
    assert "port 5353: 3 (the first: 5 bytes [68 65 6c 6c 6f" in Read(ouster.capture).warnings


def test_doctor_names_them(ouster, capsys, monkeypatch):
    monkeypatch.setattr(doctor, "_track", lambda *_: [])  # random ranges cannot be tracked, and trying is slow
    try:
        doctor.examine(Settings(input=InputSettings(path=str(with_strays(ouster)))))
    finally:
        logging.disable(logging.NOTSET)
    assert "unknown packets from 192.0.2.9 to port 5353: 3" in "".join(capsys.readouterr())


def test_a_capture_without_a_lidar_says_what_it_holds_in_a_few_lines(tmp_path):
    frames = ethernet_frames(Datagram(0, "192.0.2.9", 6699 + index, b"\x55\xaa" * 624) for index in range(50))
    with pytest.raises(
        InputError, match=r"no LiDAR.*to port 6699: 1 \(the first: 1248 bytes.*further unknown packets: 42"
    ):
        Read(write_capture(tmp_path / "other.pcap", frames))


_HEADS = st.sampled_from([b"", b"\1\0", b"\2\0", b"\3", b"\xaa\0", b"\0\x3c\0"])
_SIZES = st.sampled_from([0, 1, 48, 60, 452, 512, 680, 1280, 3328, 3392])


@given(strays=st.lists(st.tuples(_HEADS, st.binary(max_size=40), _SIZES, st.sampled_from([7502, 7503, 9])), max_size=8))
def test_no_packet_stops_the_decoding(strays):
    text = str(np.load(FIXTURES / "RNG19_RFL8_SIG16_NIR16.npz")["metadata"])
    first = Datagram(
        0, "192.0.2.1", 7502, (b"\1\0" + bytes(5) + (122200000001).to_bytes(5, "little")).ljust(3328, b"\0")
    )
    rest = [
        first._replace(port=port, payload=(head + body).ljust(size, b"\0")[:size]) for head, body, size, port in strays
    ]
    feed = open_datagrams(iter([first, *rest]), lambda *_: [Metadata(text, "test")], InputSettings(), notes := Notes())
    list(feed.arrivals)
    may_be_imu = sum(len(each.payload) in (48, 452) for each in rest)
    assert 1 + len(rest) - may_be_imu <= notes.skipped.total() <= 1 + len(rest)

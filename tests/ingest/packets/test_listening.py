"""Live UDP: multicast, IPv6, starting a Livox, and the counts in the heartbeat. Groups stay within test hosts."""

import dataclasses
import logging
import socket
import struct
import threading
import time
from contextlib import closing
from itertools import islice, takewhile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import scenes
from support.livox import MockLivox, answer, crc16
from support.packets import free_udp_ports, livox_packets
from support.processes import wait_for

from loopline.commands import doctor
from loopline_ingest import service
from loopline_ingest.live import open_live
from loopline_ingest.packets import datagrams
from loopline_ingest.packets.network import livox_start
from loopline_ingest.packets.network.listening import listen, metadata_at
from loopline_ingest.recording import Notes
from loopline_shared.config.settings import InputSettings, Settings
from loopline_shared.errors import InputError
from loopline_shared.messages import EndOfInput, Heartbeat, Scan
from loopline_shared.runtime import Runtime
from loopline_shared.transport.channel import Channel

GROUP = "224.1.1.5"


@pytest.fixture(scope="module")
def packets():
    return sorted(
        packet for each in scenes.street(beams=16, columns=200).messages(0.7) for packet in livox_packets(each)
    )


@pytest.fixture
def brisk(monkeypatch):
    def shorten(**seconds):
        monkeypatch.setattr(livox_start, "LIVOX_START", dataclasses.replace(livox_start.LIVOX_START, **seconds))

    shorten(retry=0.02)
    return shorten


def listening(host, url, notes=None, **settings):
    source = listen(InputSettings(path=url, **settings), notes or Notes())
    host.call(next, source)
    return closing(source)


def first_datagrams(source, count):
    return list(islice(filter(None, islice(source, count + 30)), count))


def sensors_in(source):
    """The first few readings' sensors."""
    feed = datagrams.open_datagrams(islice(source, 150), metadata_at, InputSettings(), Notes(), lambda: None)
    return {each.sensor for each in islice(filter(None, feed.arrivals), 40)}


def test_multicast_is_joined_without_a_route_and_nothing_is_sent_unasked(network, packets):
    robot, host = network.host(), network.host()
    with host.call(MockLivox, host.address, packets) as sensor:
        for url in (f"livox://{GROUP}", "livox://0.0.0.0"):
            with listening(robot, url) as source:
                sensor.send((GROUP, 56301), (GROUP, 56401))
                assert sensors_in(source) == {"LiDAR", "IMU"}
        with listening(robot, "ouster://239.1.2.3") as ours, listening(robot, "ouster://239.1.2.3") as drivers:
            sensor.send(("239.1.2.3", 7502), ("239.1.2.3", 7503))
            assert [first_datagrams(each, 1)[0].sender for each in (ours, drivers)] == [host.address] * 2
    assert sensor.requests == 0


def test_ipv6_and_the_ports_of_further_lidars(network):
    robot = network.host()
    with listening(robot, "ouster://[::]:7502,7503", lidars=[{"port": 7504}]) as source:
        for family, address in [(socket.AF_INET6, "::1"), (socket.AF_INET, "127.0.0.1")]:
            with robot.call(socket.socket, family, socket.SOCK_DGRAM) as sender:
                sender.sendto(b"points", (address, 7504))
            assert first_datagrams(source, 1)[0][1:] == (address, 7504, b"points")


@pytest.mark.parametrize("address", ["0.0.0.0", GROUP])
def test_only_the_livox_that_is_named_is_started(network, packets, address):
    robot, named, other = network.host(), network.host(), network.host()
    with (
        named.call(MockLivox, named.address, packets) as sensor,
        other.call(MockLivox, other.address, packets) as bystander,
        listening(robot, f"livox://{address}:6001,6002", start_livox=named.address) as source,
    ):
        assert sensors_in(source) == {"LiDAR", "IMU"}
    target = socket.inet_aton(GROUP if address == GROUP else robot.address)
    targets = {6: target + struct.pack("<HH", 6001, 56300), 7: target + struct.pack("<HH", 6002, 56400)}
    assert sensor.parameters == targets | {0: b"\1", 0x1A: b"\1", 0x1C: b"\1"}
    assert bystander.requests == 0


def test_a_livox_that_is_late_refuses_and_then_restarts(network, packets, brisk):
    robot, host, notes = network.host(), network.host(), Notes()
    with listening(robot, "livox://0.0.0.0", notes, start_livox=host.address) as source:
        wait_for(lambda: notes.warnings, 20)
        brisk(spin_up=0, silence=0.1)
        for codes in ([0, 0, 0, 2], []):
            with host.call(MockLivox, host.address, packets, codes) as sensor:
                wait_for(lambda sensor=sensor: len(sensor.parameters) == 5, 20)
                assert first_datagrams(source, 1)
    assert f"the Livox at {host.address} does not answer" in notes.warnings[0]
    assert "refused to start scanning: its present state does not allow it" in notes.warnings[1]


def test_a_start_that_is_interrupted_begins_again(network, packets, brisk):
    robot, host = network.host(), network.host()
    brisk(answer_timeout=0.2)
    with (
        host.call(MockLivox, host.address, packets, [0, 0, 0, None]) as sensor,
        listening(robot, "livox://0.0.0.0", start_livox=host.address) as source,
    ):
        assert first_datagrams(source, 1)
    assert sensor.requests >= 8


def test_no_start_goes_to_a_broadcast_a_group_or_a_name(network):
    robot, host = network.host(), network.host()
    with host.call(MockLivox, host.address) as sensor:
        for address in ("10.77.0.255", "255.255.255.255", GROUP, "0.0.0.0", "localhost", "::1", f"{host.address},"):
            with pytest.raises(InputError, match=r"input\.start_livox .*give (one|the) sensor's own"):
                listening(robot, "livox://0.0.0.0", start_livox=address)
        with pytest.raises(InputError, match="only for livox://"):
            listening(robot, "ouster://0.0.0.0", start_livox=host.address)
    assert sensor.requests == 0


@given(code=st.integers(0, 255), at=st.integers(0, 26), flip=st.integers(1, 255))
def test_only_an_intact_answer_to_the_request_counts(code, at, flip):
    assert crc16(b"123456789") == 0x29B1  # the check value of the SDK's CRC library
    frame = answer(7, code)
    assert livox_start.return_code(frame, 7) == code
    for wrong in (answer(8, code), frame[:at], frame[:at] + bytes([frame[at] ^ flip]) + frame[at + 1 :]):
        assert livox_start.return_code(wrong, 7) is None


def test_two_live_lidars_merge(packets):
    ports, above = free_udp_ports(), [0, 0, 200, 0, 0, 0, 1]
    lidars = [{"address": "127.0.0.2"}, {"address": "127.0.0.3", "pose": above}]
    settings = InputSettings(path="livox://127.0.0.1:{},{}".format(*ports), lidars=lidars)
    unsent = list(packets)

    def send_once_it_listens():
        with socket.socket(type=socket.SOCK_DGRAM) as front, socket.socket(type=socket.SOCK_DGRAM) as rear:
            front.bind(("127.0.0.2", 0)), rear.bind(("127.0.0.3", 0))
            while unsent:
                _, is_imu, payload = unsent.pop(0)
                for each in (front, rear):
                    each.sendto(payload, ("127.0.0.1", ports[is_imu]))
                time.sleep(0.001)

    recording = open_live(settings, Notes(), lambda: unsent and send_once_it_listens())
    readings = list(takewhile(bool, recording.readings))
    scans = [each for each in readings if isinstance(each, Scan)]
    assert np.mean(np.concatenate([scan.points[:, 2] for scan in scans]) > 150) == pytest.approx(0.5, abs=0.1)
    assert len(readings) - len(scans) == sum(is_imu for _, is_imu, _ in packets)  # of one IMU only


class Noise(threading.Thread):
    """Sends unknown packets to a port on loopback, so that it is never idle."""

    def __init__(self, port):
        super().__init__()
        self._port, self._done = port, threading.Event()
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self._done.set()
        self.join()
        self.socket.close()

    def run(self):
        until = time.monotonic() + 60
        while not self._done.wait(0.02) and time.monotonic() < until:
            self.socket.sendto(b"noise", ("127.0.0.1", self._port))


def test_the_heartbeat_counts_packets_before_and_after_the_lidar_and_the_run_warns(packets, tmp_path, monkeypatch):
    monkeypatch.setattr(datagrams, "UDP", dataclasses.replace(datagrams.UDP, max_silence=10**8))
    monkeypatch.setattr(service, "flush_and_close_all", lambda: None)  # other tests share the context
    ports, endpoint = free_udp_ports(), f"ipc://{tmp_path}/in"
    changes = {"input.path": "livox://127.0.0.1:{},{}".format(*ports), "network.sensors": endpoint}
    runtime = Runtime("ingest", Settings().changed(changes))
    odometry = Channel("pull", 1000, runtime.settings).bind(endpoint)

    def next_of(kind, condition=lambda _: True):
        return wait_for(lambda: isinstance(x := odometry.receive(0.05), kind) and condition(x) and x, 20, 0)

    ingest = threading.Thread(target=service.serve, args=(runtime,), daemon=True)
    with Noise(ports[1]) as noise, closing(odometry):
        ingest.start()
        try:
            early = next_of(Heartbeat, lambda beat: beat.counters["unknown_packets"]).counters["unknown_packets"]
            for _, is_imu, payload in packets:
                noise.socket.sendto(payload, ("127.0.0.1", ports[is_imu]))
            next_of(Scan)
            noise.socket.sendto(b"damaged", ("127.0.0.1", ports[0]))
            assert (
                next_of(Heartbeat, lambda beat: beat.counters["unreadable_packets"]).counters["unknown_packets"]
                >= early
            )
            assert next_of(Heartbeat).counters["unreadable_packets"] == 1  # nothing but noise comes by now
        finally:
            runtime.stopping.set()
        assert f"unknown packets from 127.0.0.1 to port {ports[1]}" in " ".join(next_of(EndOfInput).warnings)
    ingest.join()


def test_doctor_says_what_came_in_place_of_a_lidar(monkeypatch):
    monkeypatch.setattr(doctor, "DOCTOR", dataclasses.replace(doctor.DOCTOR, silence_seconds=0.5))
    port = free_udp_ports()[0]
    try:
        with Noise(port), pytest.raises(InputError, match=rf"no LiDAR's packets came.*unknown packets .* port {port}"):
            doctor.examine(Settings(input=InputSettings(path=f"velodyne://127.0.0.1:{port}")))
    finally:
        logging.disable(logging.NOTSET)

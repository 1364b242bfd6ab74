"""A robot notices each fault of its link, names the cause, and goes on when it is over."""

import logging
import shutil
import socket

import pytest
from support.linked import MapServer, Robot, settings_with
from support.records import keyframe
from typer.testing import CliRunner

from loopline.cli import app
from loopline.commands.keys import make_server_keys
from loopline.launch.console import show_log
from loopline_shared.errors import InputError
from loopline_shared.messages import Ack, Upload
from loopline_shared.transport.channel import Channel
from loopline_shared.transport.probe import UplinkProbe


def check(flag, service="odometry"):
    return CliRunner().invoke(app, ["service", service, flag])


def link_lines(caplog):
    return [line.split(": ", 1)[1] for line in caplog.messages if line.startswith("link to tcp://")]


def test_a_key_revoked_on_an_open_link_shows_on_both_sides_and_loses_nothing(redis_url, keys, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    allowed = keys / "server/allowed/robot.pub"
    with MapServer(redis_url, keys / "server") as server, Robot(server, tmp_path, keys / "robots/robot") as robot:
        stored = server.store.map("default").node_count
        robot.uplink.keep(keyframe(0), live=True)
        robot.until(lambda: stored() == 1 and robot.link.state == server.link_of() == "connected")
        assert check("--check-link").exit_code == 0

        allowed.rename(tmp_path / "revoked")
        robot.uplink.keep(keyframe(1), live=True)
        robot.until(lambda: robot.link.state == server.link_of() == "refused")
        assert stored() == 1
        alive, linked = check("--check"), check("--check-link")
        assert alive.exit_code == 0 and "link is refused: the server does not allow" in alive.output
        assert linked.exit_code == 1 and "link is refused: the server does not allow" in str(linked.exception)

        (tmp_path / "revoked").rename(allowed)
        robot.until(lambda: stored() == 2 and robot.link.state == server.link_of() == "connected")
        assert link_lines(caplog)[-2:] == ["refused: the server does not allow this robot's key", "connected again"]


def test_what_is_sent_just_after_a_redial_arrives():
    """A socket that is only disconnected takes messages for its old connection a moment longer."""
    server = Channel("router", 16).bind("tcp://127.0.0.1:*")
    robot = Channel("dealer", 2).dial(server.socket.last_endpoint.decode(), uplink=True)
    for batch in range(30):
        message = Upload(batch=batch, keyframes=[], ends=[])
        robot.redial()
        assert robot.was_cut() and robot.send(message, 30)
        assert server.receive(10) == message
    robot.close()
    server.close()


def test_a_restarted_server_still_names_the_robot_that_it_refuses(redis_url, keys, tmp_path):
    with MapServer(redis_url, keys / "server") as server, Robot(server, tmp_path, keys / "robots/robot") as robot:
        robot.until(lambda: server.link_of() == "connected")
        server.stop()
        assert "nothing listens" in robot.until_link("unreachable")
        (keys / "server/allowed/robot.pub").unlink()
        server.start()
        robot.until(lambda: robot.link.state == server.link_of() == "refused")
        assert server.runtime.counters["key_refusals"]


def test_a_robot_under_another_name_than_its_key_is_told_so(redis_url, keys, tmp_path):
    with MapServer(redis_url, keys / "server") as server, Robot(server, tmp_path, keys / "robots/robot", "r2") as robot:
        assert "the key of 'robot' cannot write as 'r2'" in robot.until_link("refused")
        assert {name: each["link"] for name, each in server.robots().items()} == {"robot": "refused"}


def test_a_parked_robot_notices_a_server_that_stores_nothing(redis_url, tmp_path):
    with MapServer(redis_url) as server, Robot(server, tmp_path) as robot:
        robot.until_link("connected")
        step, server.step = server.step, lambda: None  # as while it waits for Redis
        assert "its store may be away" in robot.until_link("unacknowledged")
        server.step = step
        robot.until_link("connected")
        robot.stop()
        assert server.link_of() == "stopped"


def test_a_server_that_answers_no_heartbeat_is_judged_by_its_acknowledgements(redis_url, tmp_path, shorten):
    """An earlier release's is such a one."""
    shorten("loopline_odometry.uplink.link.LINK", overdue_seconds=0.2)
    with MapServer(redis_url) as server, Robot(server, tmp_path) as robot:
        uploads, kinds = [], set()

        def only_listen():
            while (heard := server.channel.receive_from())[1]:
                kinds.add(type(heard[1]).__name__)
                uploads.extend([heard] * isinstance(heard[1], Upload))

        server.step = only_listen
        robot.until_link("connected")
        robot.uplink.keep(keyframe(0), live=True)
        assert "no keyframe has been acknowledged" in robot.until_link("unacknowledged")
        sender, upload = robot.until(lambda: uploads)[-1]
        server.channel.send(Ack(batch=upload.batch), to=sender)
        robot.until_link("connected")
        assert kinds == {"Heartbeat", "Upload"}


def test_a_probe_tells_a_partition_from_a_closed_port_and_a_frozen_server(network, shorten):
    robot, server = network.host(), network.host()
    with server.call(socket.create_server, (server.address, 7702)):

        def probe(*ports):
            uplink = ",".join(f"tcp://{server.address}:{port}" for port in ports)
            return robot.call(UplinkProbe(settings_with(None, **{"network.uplink": uplink}))).state

        assert probe(7703) == "unreachable"
        shorten("loopline_shared.transport.probe.CHANNEL", probe_seconds=0.5)
        assert probe(7703, 7702) == "unacknowledged"
        server.lose(100)
        assert probe(7702) == "silent"


@pytest.mark.parametrize("fault", ["another server's key", "no keys"])
def test_a_probe_points_at_the_keys_when_the_handshake_fails(redis_url, keys, tmp_path, fault):
    make_server_keys(tmp_path / "other")
    with MapServer(redis_url, keys / "server") as server:
        shutil.copy(tmp_path / "other/server/server.pub", keys / "robots/robot")
        folder = None if fault == "no keys" else keys / "robots/robot"
        link = UplinkProbe(settings_with(folder, **{"network.uplink": server.address}))()
        assert link.state in ("refused", "unreachable") and "key" in link.cause


def test_only_odometry_has_a_link_to_check_and_the_launcher_prints_none(capsys):
    assert isinstance(check("--check-link", "maps").exception, InputError)
    assert "not at work" in str(check("--check-link").exception)
    show_log("odometry", "warning", "link to tcp://127.0.0.1:7702: unreachable: the server is still starting")
    assert capsys.readouterr().out == ""

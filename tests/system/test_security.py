import shutil
import stat
from contextlib import ExitStack

import httpx
import pytest
import redis
from support.processes import Running, loopline, wait_for
from support.records import keyframe
from support.site import Site
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from loopline.commands.keys import make_robot_keys, make_server_keys
from loopline_shared import limits
from loopline_shared.config.settings import Settings
from loopline_shared.messages import Upload
from loopline_shared.transport.channel import Channel


def test_keys_are_private_and_never_printed(tmp_path):
    outputs = [loopline("keys", *words, "--dir", tmp_path) for words in (["init"], ["add", "r1"], ["list"])]
    assert outputs[2].stdout == "r1\n"
    for path in (path for path in tmp_path.rglob("*") if path.is_file()):
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
        assert path.read_text().strip() not in "".join(done.stdout + done.stderr for done in outputs)
    assert [
        loopline("keys", *words, "--dir", tmp_path).returncode
        for words in (["init"], ["add", "../x"], ["remove", "r1"])
    ] == [2, 2, 0]


def test_only_an_allowed_key_gets_in_and_only_under_its_own_name(tmp_path, keys):
    make_server_keys(tmp_path / "other")
    make_robot_keys(tmp_path / "other", "stranger")
    shutil.copy(keys / "server/server.pub", stranger := tmp_path / "other/robots/stranger")
    with Site(tmp_path, **{"security.keys": keys / "server"}) as site:
        maps = site.start_server("maps")["maps"].ready()

        def upload(folder, robot, patience):
            channel = Channel("dealer", 2, Settings().changed({"security.keys": folder and str(folder)}))
            channel.dial(site.settings["network.uplink"], uplink=True)
            sent = channel.send(Upload(batch=1, keyframes=[keyframe(0, robot=robot)], ends=[]), patience)
            answer = channel.receive(patience) if sent else None
            channel.close()
            return answer is not None

        assert not upload(stranger, "stranger", 1)
        maps.expect("refused: a handshake")
        assert not upload(None, "robot", 1)
        assert not upload(keys / "robots/robot", "somebody", 1)
        maps.expect("the key of 'robot' cannot write as 'somebody'")
        assert upload(keys / "robots/robot", "robot", 60)
        assert site.read(lambda records: [each.robot for each in records.keyframes(0, 10)]) == ["robot"]

        odometry = site.start("odometry", robot="stranger", **{"security.keys": stranger})
        odometry.expect("refused: a handshake")
        shutil.copy(tmp_path / "other/server/allowed/stranger.pub", keys / "server/allowed")
        wait_for(lambda: "odometry" in [beat.service for beat in site.store.heartbeats()])


def test_a_wrong_password_is_refused_without_showing_it(tmp_path):
    with Site(tmp_path) as site:
        site.start_store()
        graph = site.start("graph", **{"network.redis": f"redis://:hunter2@127.0.0.1:{site.ports['redis']}"})
        assert graph.wait() == 2
        assert "refused the password" in graph.output
        assert "hunter2" not in graph.output
        with pytest.raises(redis.AuthenticationError):
            redis.Redis(port=site.ports["redis"], host="127.0.0.1", protocol=2).ping()


@pytest.mark.parametrize(
    ("service", "setting"),
    [
        ("maps", "network.uplink=tcp://0.0.0.0:7702"),
        ("gateway", "network.http_host=0.0.0.0"),
        ("graph", "network.redis=redis://{}:6379"),
    ],
)
def test_an_open_address_is_refused_unless_asked_for(network, service, setting):
    host = network.host()
    with Running("service", service, "--set", setting.format(host.address), prefix=host.prefix) as running:
        assert running.wait() == 2
        assert "security.allow_open" in running.output


def test_tokens(lap_result, tmp_path, keys):
    read, write = ((keys / f"server/{kind}.token").read_text().strip() for kind in ("read", "write"))
    folder = shutil.copytree(lap_result, tmp_path / "result")
    with Running("serve", folder, "--port", 0, env={"LOOPLINE_SECURITY__KEYS": str(keys / "server")}) as server:
        http = server.http()
        for path in ("/v1/pose", "/v1/map/tiles/0/0/0.png", "/metrics"):
            assert [http.get(path, params={"token": token}).status_code for token in ("", "é", read, write)] == [
                401,
                401,
                200,
                200,
            ]
        loop = f"/v1/loops/{http.get('/v1/loops', params={'token': read}).json()['loops'][0]['id']}"
        assert [
            http.delete(loop, headers={"Authorization": f"Bearer {token}"}).status_code for token in ("x", read, write)
        ] == [401, 403, 200]
        stream = f"ws://127.0.0.1:{http.base_url.port}/v1/stream?token="
        with pytest.raises(InvalidStatus):
            connect(stream + "wrong", proxy=None)
        with connect(stream + read, proxy=None) as socket:
            assert "position" in socket.recv(60)
        assert server.stop() == 0
    assert "the token is wrong" in server.output
    written = server.output + "".join(
        (folder / name).read_text() for name in ("config.yaml", "report.html", "summary.json")
    )
    assert read not in written
    assert write not in written


def test_other_origins_change_nothing_and_stream_clients_are_limited(lap_result):
    with Running("serve", lap_result, "--port", 0) as server, ExitStack() as clients:
        http = server.http()
        own, stream = f"http://127.0.0.1:{http.base_url.port}", f"ws://127.0.0.1:{http.base_url.port}/v1/stream"
        rebound = {"Origin": "http://other.example", "Host": "other.example"}
        for headers, status in (({"Origin": "http://other.example"}, 403), (rebound, 403), ({"Origin": own}, 404)):
            assert http.delete("/v1/loops/none", headers=headers).status_code == status
        with pytest.raises(InvalidStatus):
            connect(stream, origin="http://other.example", proxy=None)
        for _ in range(limits.STREAM_CLIENTS):
            clients.enter_context(connect(stream, proxy=None))
        with pytest.raises(InvalidStatus):
            connect(stream, proxy=None)
        assert httpx.get(f"{own}/v1/pose", trust_env=False, timeout=60).is_success

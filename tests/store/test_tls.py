"""Redis over TLS, with certificates made here. The bundled Valkey has no TLS, so this needs Debian's redis-tools."""

import asyncio
import os
import shutil
import socket
import subprocess

import pytest
from support.processes import wait_for
from support.records import keyframe

from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError
from loopline_shared.messages import Upload
from loopline_shared.runtime import Runtime
from loopline_shared.store.redis import Store, StoreUnavailable, keep_serving
from loopline_shared.store.redis.current_poses import CurrentPoses


def make_certificate(folder, name, *more):
    key = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"
    command = ["openssl", "req", "-x509", *key, "-subj", f"/CN={name}", "-out", f"{name}.pem", *more]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


@pytest.fixture(scope="module")
def tls_url(tmp_path_factory):
    """Gives the function that makes a URL of a Redis which demands a password and a client's certificate."""
    program = shutil.which("redis-check-rdb")  # it is the server, when called by that name
    if not (program and shutil.which("openssl")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("it needs Debian's redis-tools and openssl")
    folder = tmp_path_factory.mktemp("tls")
    for name in ("ca", "other-ca"):
        make_certificate(folder, name, "-addext", "keyUsage=keyCertSign")
    signed = "-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"
    make_certificate(folder, "server", *signed, "-addext", "subjectAltName=IP:127.0.0.1,DNS:redis.example")
    make_certificate(folder, "client", *signed)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = f"--bind 127.0.0.1 --port 0 --tls-port {port} --requirepass secret --tls-ca-cert-file ca.pem"
    command = ["redis-server", *f"{options} --tls-cert-file server.pem --tls-key-file server.key".split()]

    def url(host="127.0.0.1", ca="ca.pem", key="client.key"):
        files = f"ssl_certfile={folder}/client.pem&ssl_keyfile={folder}/{key}" + f"&ssl_ca_certs={folder}/{ca}" * bool(
            ca
        )
        return f"rediss://:secret@{host}:{port}?{files}"

    def answers():
        assert server.poll() is None
        try:
            return Store(url()).redis.ping()
        except StoreUnavailable:
            return False

    with subprocess.Popen(command, executable=program, cwd=folder, stdout=subprocess.DEVNULL) as server:
        try:
            wait_for(answers)
            yield url
        finally:
            server.kill()


def serve_once(url):
    runtime = Runtime("maps", Settings().changed({"network.redis": url}))
    store = Store.of(runtime.settings)

    def step():
        store.write([Upload(batch=0, keyframes=[keyframe(0)], ends=[])])
        runtime.stopping.set()

    keep_serving(runtime, store, step)
    return store


async def find_pose(url):
    poses = CurrentPoses(url)
    try:
        return await poses.find(None, None)
    finally:
        await poses.close()


def test_a_service_works_over_tls(tls_url):
    store = serve_once(tls_url())
    assert store.map("default").clouds([0])[0] and [beat.state for beat in store.heartbeats()] == ["stopped"]
    assert asyncio.run(find_pose(tls_url())) is None
    with pytest.raises(StoreUnavailable, match="Hostname mismatch"):
        asyncio.run(find_pose(tls_url(host="localhost")))


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"ca": "other-ca.pem"}, "not trusted .*ssl_ca_certs"),
        ({"ca": ""}, "not trusted .*ssl_ca_certs"),
        ({"host": "localhost"}, "for another host .*localhost"),
        ({"ca": "absent.pem"}, "absent.pem.*No such file"),
        ({"ca": "ca.key"}, "ca.key.*PEM"),
        ({"key": "server.key"}, "client.pem with .*server.key"),
    ],
)
def test_a_wrong_certificate_stops_a_service_with_its_cause(tls_url, wrong, cause):
    with pytest.raises(InputError, match=cause) as raised:
        serve_once(tls_url(**wrong))
    assert "secret" not in str(raised.value)

"""Implements `loopline keys`. Secrets go to files that only their owner can read, and never to the terminal."""

import os
import secrets
import shutil
from pathlib import Path

import zmq

from loopline_shared.config.layers import build_settings
from loopline_shared.errors import InputError
from loopline_shared.transport.keys import ALLOWED, OWN_KEY, SERVER_KEY, Keyring


def make_server_keys(folder: Path) -> None:
    server = folder / "server"
    if server.exists():
        raise InputError(f"{server} exists already, and new keys would lock its robots out")
    public, secret = zmq.curve_keypair()
    _write(server / OWN_KEY, secret.decode())
    _write(server / SERVER_KEY, public.decode())
    for kind in ("read", "write"):
        _write(server / f"{kind}.token", secrets.token_urlsafe(24))
    _write(folder / "redis.env", f"REDIS_PASSWORD={secrets.token_hex(24)}")
    print(
        f"Made {server} (security.keys on the server; it holds read.token and write.token) and {folder / 'redis.env'}."
    )
    print("Next: loopline keys add ROBOT")


def make_robot_keys(folder: Path, robot: str) -> None:
    build_settings([("ROBOT", {"robot": robot})])  # refuses a name that is not valid
    if robot in allowed_robots(folder):
        raise InputError(f"{robot} has a key already; remove it first to make another")
    server = Keyring(folder / "server")
    bundle = folder / "robots" / robot
    public, secret = zmq.curve_keypair()
    _write(bundle / OWN_KEY, secret.decode())
    _write(bundle / SERVER_KEY, server.public.decode())
    _write(server.folder / ALLOWED / f"{robot}.pub", public.decode())
    print(f"Copy {bundle} to the robot. There, set security.keys to it, and robot to {robot}.")


def revoke(folder: Path, robot: str) -> None:
    allowed = allowed_robots(folder)
    if robot not in allowed:
        raise InputError(f"{robot} is not among the allowed robots: {', '.join(allowed) or 'there are none'}")
    (folder / "server" / ALLOWED / f"{robot}.pub").unlink()
    shutil.rmtree(folder / "robots" / robot, ignore_errors=True)


def allowed_robots(folder: Path) -> list[str]:
    if not (folder / "server" / OWN_KEY).exists():
        raise InputError(f"{folder} holds no keys; make them with `loopline keys init`")
    return sorted(path.stem for path in (folder / "server" / ALLOWED).glob("*.pub"))


def _write(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with open(path, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            print(text, file=file)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None

"""Reads a host's keys and tokens, and refuses unprotected links beyond the host."""

import ipaddress
import struct
import time
from pathlib import Path
from urllib.parse import urlsplit

import zmq
import zmq.utils.z85

from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError
from loopline_shared.text.files import read_text
from loopline_shared.transport.thresholds import KEYRING

OWN_KEY, SERVER_KEY, ALLOWED = "own.key", "server.pub", "allowed"
ITSELF = ""  # the name of a peer that holds this host's own key


class Keyring:
    """Holds a host's own CURVE key, the server's public key, and on a server the robots that may connect."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.secret, self.server = _read_key(folder / OWN_KEY), _read_key(folder / SERVER_KEY)
        self.public = zmq.curve_public(self.secret)
        self._allowed: dict[bytes, str] = {}
        self._read_at = 0.0

    @classmethod
    def of(cls, settings: Settings) -> "Keyring | None":
        return cls(Path(settings.security.keys).expanduser()) if settings.security.keys else None

    def name_of(self, public_key: bytes) -> str | None:
        """Returns the name of the robot that holds a key, ITSELF for this host's, or None if it is not allowed."""
        if time.monotonic() - self._read_at > KEYRING.reread_interval:
            allowed = {}
            for path in (self.folder / ALLOWED).glob("*.pub"):
                try:
                    allowed[_read_key(path)] = path.stem
                except InputError:  # being written, or removed meanwhile
                    continue
            self._allowed, self._read_at = allowed, time.monotonic()
        return ITSELF if public_key == self.public else self._allowed.get(public_key)


def _read_key(path: Path) -> bytes:
    key = read_text(path).strip().encode()
    try:
        if len(zmq.utils.z85.decode(key)) == 32:
            return key
    except (ValueError, KeyError, struct.error):
        pass
    raise InputError(f"{path} is not a key; `loopline keys` makes them")


def read_token(settings: Settings, kind: str) -> str | None:
    """Returns the HTTP token of a `kind`, read or write, from the settings or else from the key folder."""
    given = getattr(settings.security, f"{kind}_token")
    if given or settings.security.keys is None:
        return given
    path = Path(settings.security.keys).expanduser() / f"{kind}.token"
    if not path.exists():
        return given
    token = read_text(path).strip()
    if len(token) < KEYRING.shortest_token:
        raise InputError(f"{path} must hold a token of at least {KEYRING.shortest_token} characters")
    return token


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host in ("localhost", "lo")


def refuse_if_open(settings: Settings, address: str, what: str, remedy: str) -> None:
    """Raises InputError if an unprotected `address`, a host or a URL, is beyond this host and not allowed."""
    if address.startswith(("ipc://", "unix://")) or settings.security.allow_open:
        return
    host = (urlsplit(address).hostname or "") if "://" in address else address
    if not is_loopback(host):
        raise InputError(
            f"{what} is on {host}, beyond this host, and unprotected: {remedy}, or set security.allow_open=true"
        )

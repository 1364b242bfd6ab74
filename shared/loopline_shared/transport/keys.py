"""A host's key folder: its own CURVE key, the server's public key, and on a server the robots that may connect."""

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

OWN_KEY, SERVER_KEY, ALLOWED = "own.key", "server.pub", "allowed"
ITSELF = ""  # the name of a peer that holds this host's own key


class Keyring:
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
        """Read afresh every second, so that a robot can be added or removed while the server runs."""
        if time.monotonic() - self._read_at > 1:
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
    """`kind` is read or write."""
    folder, given = settings.security.keys, getattr(settings.security, f"{kind}_token")
    if given or folder is None or not (path := Path(folder).expanduser() / f"{kind}.token").exists():
        return given
    if len(token := read_text(path).strip()) < 16:
        raise InputError(f"{path} must hold a token of at least 16 characters")
    return token


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host in ("localhost", "lo")


def refuse_if_open(settings: Settings, address: str, what: str, remedy: str) -> None:
    """For an address that has no protection. `address` is a host or a URL."""
    if address.startswith(("ipc://", "unix://")) or settings.security.allow_open:
        return
    host = urlsplit(address).hostname or "" if "://" in address else address
    if not is_loopback(host):
        raise InputError(
            f"{what} is on {host}, beyond this host, and unprotected: {remedy}, or set security.allow_open=true"
        )

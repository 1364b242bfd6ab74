"""Manages maps for `loopline maps`, `backup` and `restore`: those of a running server, or of a result folder."""

import json
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from loopline.client import Client, GatewayError
from loopline.launch.console import console
from loopline.launch.serving import Serving
from loopline.thresholds import API, LAUNCH
from loopline_shared.config.layers import load_settings
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError
from loopline_shared.store.packs.archive import ArchiveReader
from loopline_shared.store.packs.pack import Damaged
from loopline_shared.transport.keys import read_token

_USUAL_URL = "http://127.0.0.1:8080"
_CALLERS_FAULT = range(400, 429)  # HTTP statuses


class MapTarget(NamedTuple):
    """Names a gateway or a result folder, and a map there."""

    url: str | None
    token: str | None
    folder: Path | None
    map: str | None


@contextmanager
def connected(target: MapTarget, *, changes: bool = True) -> Iterator[Client]:
    """Yields a client. A folder gets a gateway of its own meanwhile, so that both are managed by the same code."""
    if target.folder and (target.url or target.token):
        raise InputError("give --dir for a result folder, or --url and --token for a gateway, but not both")
    try:
        if not target.folder:
            settings = load_settings()
            token = target.token or read_token(settings, "write") or read_token(settings, "read")
            yield Client(target.url or _USUAL_URL, token, target.map)
            return
        token = secrets.token_hex(16)
        private = Settings().changed({"network.http_port": 0, "security.write_token": token})
        with Serving(target.folder, private, will_change=changes) as serving:
            serving.finish_loading()
            serving.stack.allow_interrupt()
            yield Client(serving.stack.url, token, target.map)
            serving.save_changes()
    except GatewayError as error:
        raise (InputError(error.detail) if error.status in _CALLERS_FAULT else error) from None


def list_maps(target: MapTarget, *, as_json: bool) -> None:
    with connected(target, changes=False) as client:
        maps = [each for each in client.maps() if target.map in (None, each["map"])]
    if target.map and not maps:
        raise InputError(f"there is no map {target.map!r}")
    print(json.dumps(maps, indent=2) if as_json else "\n".join(map(_describe, maps)) or "There is no map yet.")


def download(target: MapTarget, path: Path, snapshot: str | None, *, force: bool) -> None:
    with _writing(target, path, force) as client:
        client.download(path, snapshot)
    console.print(f"Wrote {path}")


def upload(target: MapTarget, path: Path, *, force: bool) -> None:
    with _reading(target, path) as client:
        client.upload(path, replace=force)
    console.print(f"Uploaded {path}")


def backup(target: MapTarget, path: Path, *, force: bool) -> None:
    with _writing(target, path, force) as client:
        client.backup(path)
    print(f"Wrote {path}, with {_contents(path)}.")


def restore(target: MapTarget, path: Path, *, force: bool) -> None:
    with _reading(target, path) as client:
        contents = _contents(path)  # a file that is cut short need not be sent first
        client.restore_backup(path, replace=force)
    print(f"Restored {contents}.")


def _contents(path: Path) -> str:
    try:
        with path.open("rb") as file:
            manifest = ArchiveReader(file).manifest
    except Damaged as error:
        raise InputError(f"{path} is not a sound backup: {error}") from None
    maps = [f"map {name} ({each.keyframes:,} keyframes, {_date(each.time)})" for name, each in manifest.maps.items()]
    snapshots = [f"snapshot {name}/{each}" for name, named in manifest.snapshots.items() for each in named]
    return ", ".join(maps + snapshots) or "no map"


@contextmanager
def _writing(target: MapTarget, path: Path, force: bool) -> Iterator[Client]:
    if path.exists() and not force:
        raise InputError(f"{path} exists already; choose another name, or add --force")
    with connected(target, changes=False) as client:
        try:
            yield client
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def _reading(target: MapTarget, path: Path) -> Iterator[Client]:
    if not path.is_file():
        raise InputError(f"{path} is not a file")
    with connected(target) as client:
        try:
            yield client
        except GatewayError as error:
            raise InputError(f"{error.detail} with --force") if error.status == 409 else error from None
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None


def delete_run(target: MapTarget, run: str) -> None:
    with connected(target) as client:
        client.delete_run(run)
        deadline = time.monotonic() + API.healing_seconds
        while not target.folder and _is_being_deleted(client, run):  # a folder is solved before it is saved
            if time.monotonic() > deadline:
                console.print(f"Run {run} will go once the graph has got to it; `loopline maps list` shows when.")
                return
            time.sleep(LAUNCH.idle_poll_seconds)
    console.print(f"Deleted run {run}, and solved the map without it.")


def _is_being_deleted(client: Client, run: str) -> bool:
    return any((each["run"], each["state"]) == (run, "deleting") for found in client.maps() for each in found["runs"])


def _describe(found: dict[str, Any]) -> str:
    size = ((found["redis_bytes"] or 0) + found["cold_bytes"]) / 1e6
    head = "deleted" if found["deleted"] else f"{found['keyframes']:,} keyframes, {size:,.1f} MB"
    lines = [f"{found['map']}: {head}"]
    for run in found["runs"]:
        notes = [run["state"], run["verdict"] or "not judged", *["localization only"] * run["localization_only"]]
        extent = f"{_date(run['start'])}, {run['distance']:,.0f} m, {run['keyframes']:,} keyframes"
        lines.append(f"  run {run['run']}: {extent}, {', '.join(notes)}")
    for each in found["snapshots"]:
        lines.append(f"  snapshot {each['name']}: {_date(each['time'])}, {each['keyframes']:,} keyframes")
    return "\n".join(lines)


def _date(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M UTC")

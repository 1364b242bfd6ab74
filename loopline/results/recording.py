"""Remembers which recording a result was made from, and finds it again."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel, ValidationError

from loopline.results.thresholds import FINGERPRINT
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.store.packs.storage import write_durably

RECORDING_FILE = "recording.json"
_PATHS = ("path", "imu_csv", "gnss_csv", "wheel_csv", "metadata")  # the input settings that name files


class _Saved(BaseModel):
    """Is the content of recording.json."""

    version: int = 1
    input: InputSettings  # with absolute paths, but for a recording within the result
    fingerprint: dict[str, str]
    run_ids: list[str]


class FoundRecording(NamedTuple):
    """Says how to read a result's recording, and which runs were made of it."""

    input: InputSettings
    run_ids: list[str]  # empty if the result does not say
    warnings: list[str]
    is_known: bool  # it is the one that the result remembers, unchanged


def remember_recording(result: Path, settings: InputSettings, run_ids: Sequence[str]) -> None:
    """Writes recording.json, if `settings.path` is a file or a folder and not a sensor."""
    if not settings.path or not Path(settings.path).expanduser().exists():
        return
    paths = {key: os.path.abspath(os.path.expanduser(path)) for key in _PATHS if (path := getattr(settings, key))}
    saved = _Saved(
        input=settings.model_copy(update=paths), fingerprint=fingerprint(Path(paths["path"])), run_ids=list(run_ids)
    )
    _write(result, saved)


def remember_unfinished_recording(result: Path, path: Path) -> None:
    """Writes recording.json for a recording that still grows, at an absolute `path`, and that has all the runs."""
    _write(result, _Saved(input=InputSettings(path=str(path)), fingerprint={}, run_ids=[]))


def remembered_runs(result: Path, path: Path) -> list[str] | None:
    """Returns the runs that recording.json names, or None if it is not about the recording at the absolute `path`."""
    saved = _read(result / RECORDING_FILE)
    return saved.run_ids if saved and saved.input.path == str(path) else None


def find_recording(result: Path, settings: InputSettings, given: Path | None) -> FoundRecording:
    """Checks that the recording is there and unchanged. `settings` are the result's, and `given` overrides the path."""
    saved = _read(result / RECORDING_FILE)
    settings = saved.input if saved else settings
    if given is None and (not settings.path or "://" in settings.path):
        raise InputError(
            f"{result} was mapped live, and a dense map needs every scan: "
            "record them with `loopline up --record`, or name a recording of that run with --recording"
        )
    path = given or Path(str(settings.path)).expanduser()
    if not path.exists():
        hint = "" if given else f", from which {result} was made; if it has moved, give its place with --recording"
        raise InputError(f"there is no recording at {path}{hint}")
    warnings = []
    if saved and not saved.fingerprint.items() <= fingerprint(path).items():
        if not given:
            raise InputError(
                f"{path} has changed since {result} was made from it; "
                "map it again, or name it with --recording to use it as it is"
            )
        warnings.append(f"{path} differs from the recording that {result} was made from")
    moved = _moved_along(settings, path) | {"path": str(path)}
    is_known = saved is not None and not warnings and (bool(saved.fingerprint) or given is None)
    return FoundRecording(settings.model_copy(update=moved), saved.run_ids if saved else [], warnings, is_known)


def fingerprint(path: Path) -> dict[str, str]:
    """Returns a digest for each ending of a recording's files: of their sizes, and of samples of their bytes.

    Names and dates do not count, so that a copy has the same. Nor do results that are kept inside a folder.
    """
    by_ending: dict[str, list[Path]] = defaultdict(list)
    if path.is_file():
        by_ending[""].append(path)
    for folder, folders, names in os.walk(path):
        folders[:] = sorted(name for name in folders if name[0] != "." and not Path(folder, name, "store").is_dir())
        for file in (Path(folder, name) for name in sorted(names) if name[0] != "."):
            if file.is_file() and os.access(file, os.R_OK):
                by_ending[file.suffix.lower()].append(file)
    return {ending: _digest(files) for ending, files in by_ending.items()}


def _digest(files: list[Path]) -> str:
    sizes = [file.stat().st_size for file in files]
    digest = hashlib.sha256(repr(sizes).encode())
    chosen = range(0, len(files), -(-len(files) // FINGERPRINT.samples))
    samples = FINGERPRINT.samples // len(chosen)
    for index in chosen:
        with files[index].open("rb") as file:
            for sample in range(samples):
                file.seek(sizes[index] * sample // samples)
                digest.update(file.read(FINGERPRINT.sample_bytes))
    return digest.hexdigest()[:32]


def _write(result: Path, saved: _Saved) -> None:
    path, folder = Path(str(saved.input.path)), os.path.abspath(result)
    if path.is_relative_to(folder):  # it then moves with the result
        saved.input = saved.input.model_copy(update={"path": str(path.relative_to(folder))})
    write_durably(result / RECORDING_FILE, saved.model_dump_json(indent=2, exclude_none=True).encode() + b"\n")


def _read(path: Path) -> _Saved | None:
    try:
        saved = _Saved.model_validate_json(path.read_bytes())
    except FileNotFoundError:
        return None
    except (OSError, ValidationError):
        raise InputError(f"{path} is damaged; delete it, and name the recording with --recording") from None
    saved.input = saved.input.model_copy(update={"path": os.path.abspath(path.parent / str(saved.input.path))})
    return saved


def _moved_along(settings: InputSettings, path: Path) -> dict[str, str]:
    """Returns the new paths of the tables and metadata that are gone, and that lie as before beside `path`."""
    moved = {}
    for key in _PATHS[1:]:
        if (old := getattr(settings, key)) and settings.path and not Path(old).exists():
            new = os.path.normpath(path.absolute() / os.path.relpath(old, settings.path))
            moved[key] = new if Path(new).exists() else old
    return moved

"""Reads what `loopline up --record` wrote, which is in SI units and on one clock already."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from loopline_ingest.interpretation.extrinsics import choose_extrinsics
from loopline_ingest.recording import ImuSample, Notes, Reading, Recording
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.messages import EndOfInput, Fix, Imu, Rig, Scan, Wheels
from loopline_shared.messages.wire import Message, WireError
from loopline_shared.store.recorded_input import MAGIC, entries

# The others say how to interpret a source, which was done before it was recorded.
_USED_SETTINGS = {"path", "record", "speed", "use_imu", "use_gnss", "use_wheels", "imu_from_lidar", "gnss_antenna"}


class _Session(NamedTuple):
    """Describes one file."""

    path: Path
    rig: Rig
    counts: Counter[type[Message]]  # of its messages, by kind


def open_recorded(files: list[Path], settings: InputSettings, notes: Notes) -> Recording:
    """Opens the files as one recording, in their order."""
    sessions = [session for path in files if (session := _survey(path, notes))]
    if not sessions:
        raise InputError("; ".join([f"{settings.path} holds no scan that can be read", *notes.warnings]))
    if unused := sorted(settings.model_dump(exclude_defaults=True).keys() - _USED_SETTINGS):
        notes.warn(f"{settings.path} holds input that is interpreted already; input.{unused[0]} is not used")
    first = sessions[0]
    for session in sessions[1:]:
        if not np.array_equal(np.asarray(session.rig.imu_from_lidar), np.asarray(first.rig.imu_from_lidar)):
            notes.warn(f"{session.path} has other extrinsics than {first.path.name}; map one file at a time")
    has_imu = settings.use_imu and any(session.counts[Imu] for session in sessions)
    extrinsics = choose_extrinsics(first.rig.imu_from_lidar, "the recording", settings, notes) if has_imu else None
    lever_is_known = first.rig.lever_is_known or bool(settings.imu_from_lidar)
    replayed = {"session": "", "live": False, "hindsight": False}
    rig = first.rig.model_copy(update=replayed | {"imu_from_lidar": extrinsics, "lever_is_known": lever_is_known})
    scan_count = sum(session.counts[Scan] for session in sessions)
    return Recording(rig, scan_count, has_imu, _readings(sessions, settings, notes))


def _survey(path: Path, notes: Notes) -> _Session | None:
    """Reads a file's rig, and counts its messages. Returns None for a file without scans."""
    with path.open("rb") as file:
        magic = file.read(len(MAGIC))
        if not MAGIC.startswith(magic):
            is_newer = magic.startswith(MAGIC[:-1])
            raise InputError(f"{path} {'is of a newer format: upgrade Loopline' if is_newer else 'is not a recording'}")
        counts: Counter[type[Message]] = Counter()
        end = len(MAGIC)
        for entry in entries(file):
            counts[entry.kind] += 1
            end = entry.start + entry.length
        if (rest := path.stat().st_size - end) > 0:
            notes.warn(f"{path} is cut short or damaged; its last {rest} bytes are left out")
        if not counts[Scan]:
            return None
        try:
            rig = next(entries(file)).read(file)
        except WireError as error:
            raise InputError(f"cannot read the rig in {path}: {error}") from None
    if not isinstance(rig, Rig):
        raise InputError(f"{path} does not begin with its rig")
    return _Session(path, rig, counts)


def _readings(sessions: list[_Session], settings: InputSettings, notes: Notes) -> Iterator[Reading]:
    antenna = {} if settings.gnss_antenna is None else {"antenna": np.array(settings.gnss_antenna)}
    for session in sessions:
        for message in _messages(session.path, notes):
            if isinstance(message, Scan) or (isinstance(message, Wheels) and settings.use_wheels):
                yield message
            elif isinstance(message, Imu) and settings.use_imu:
                vectors = (map(tuple, rows.tolist()) for rows in (message.acceleration, message.angular_velocity))
                yield from map(ImuSample, message.stamps.tolist(), *vectors)
            elif isinstance(message, Fix) and settings.use_gnss:
                yield message.model_copy(update=antenna)
            elif isinstance(message, EndOfInput):  # what was wrong with the live input is wrong with its recording
                for warning in message.warnings:
                    notes.warn(warning)
                for problem in message.problems:
                    notes.report_problem(problem)


def _messages(path: Path, notes: Notes) -> Iterator[Message]:
    try:
        with path.open("rb") as file:
            for entry in entries(file):
                try:
                    yield entry.read(file)
                except WireError as error:
                    notes.skip("damaged messages", f"at byte {entry.start} of {path.name}, {error}")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None

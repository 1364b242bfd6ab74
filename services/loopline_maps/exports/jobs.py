"""Runs exports in the background and keeps their files while they are read."""

import tempfile
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from loopline_maps.thresholds import EXPORTS
from loopline_shared.messages import ExportPiece, ExportRequest


class TooBusy(Exception):
    """Says that too many exports are under way to begin another."""


@dataclass
class _ExportJob:
    """Holds one export that is being written or read."""

    key: tuple  # requests with the same key share one job
    folder: tempfile.TemporaryDirectory
    writing: Future[None]
    used: float  # monotonic seconds of its last request


class ExportJobs:
    """Writes one export at a time to a temporary file, and hands it out in pieces."""

    def __init__(self, write: Callable[[ExportRequest, Path], None]) -> None:
        self._write = write
        self._worker = ThreadPoolExecutor(1)
        self._jobs: dict[str, _ExportJob] = {}

    def answer(self, request: ExportRequest, version: int) -> ExportPiece:
        """Begins the export or continues it. The piece has no size until the file is complete."""
        key = (request.map, request.frame, request.name, request.resolution, request.storey, request.height, version)
        name = request.job or self._begin(request, key)
        if name not in self._jobs:
            raise LookupError("that export is no longer kept; ask for it again")
        job = self._jobs[name]
        job.used = time.monotonic()
        if not job.writing.done():
            return ExportPiece(job=name, size=None, content=b"")
        if job.writing.exception():
            self._jobs.pop(name).folder.cleanup()
            job.writing.result()  # raises the writer's error
        path = Path(job.folder.name) / request.name
        with path.open("rb") as file:
            file.seek(max(request.offset, 0))
            return ExportPiece(job=name, size=path.stat().st_size, content=file.read(EXPORTS.piece_bytes))

    def tidy(self, unused_for: float = EXPORTS.kept_seconds) -> None:
        """Deletes the finished exports that nobody has asked for in `unused_for` seconds."""
        for name, job in list(self._jobs.items()):
            if job.writing.done() and time.monotonic() - job.used > unused_for:
                self._jobs.pop(name).folder.cleanup()

    def _begin(self, request: ExportRequest, key: tuple) -> str:
        if same := [name for name, job in self._jobs.items() if job.key == key]:
            return same[0]
        if len(self._jobs) >= EXPORTS.most_jobs:
            self.tidy(unused_for=EXPORTS.kept_seconds_when_full)
        if len(self._jobs) >= EXPORTS.most_jobs:
            raise TooBusy(f"{EXPORTS.most_jobs} exports are under way already")
        name = uuid.uuid4().hex
        folder = tempfile.TemporaryDirectory(prefix="loopline-export-")
        self._jobs[name] = _ExportJob(
            key, folder, self._worker.submit(self._write, request, Path(folder.name) / request.name), time.monotonic()
        )
        return name

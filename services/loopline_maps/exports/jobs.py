"""Exports under way or finished. One is written at a time, to a temporary file, and read from there in pieces."""

import tempfile
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from loopline_shared.messages import ExportPiece, ExportRequest

_PIECE_BYTES = 4 << 20
_MOST_JOBS, _KEPT_SECONDS = 8, 120.0


class TooBusy(Exception):
    pass


@dataclass
class _Job:
    wish: tuple
    folder: tempfile.TemporaryDirectory
    writing: Future[None]
    used: float


class ExportJobs:
    def __init__(self, write: Callable[[ExportRequest, Path], None]) -> None:
        self._write, self._worker = write, ThreadPoolExecutor(1)
        self._jobs: dict[str, _Job] = {}

    def answer(self, request: ExportRequest, version: int) -> ExportPiece:
        name = request.job or self._begin(
            request, (request.map, request.frame, request.name, request.resolution, version)
        )
        if name not in self._jobs:
            raise LookupError("that export is no longer kept; ask for it again")
        job = self._jobs[name]
        job.used = time.monotonic()
        if not job.writing.done():
            return ExportPiece(job=name, size=None, content=b"")
        if job.writing.exception():
            self._jobs.pop(name).folder.cleanup()
            job.writing.result()
        path = Path(job.folder.name) / request.name
        with path.open("rb") as file:
            file.seek(max(request.offset, 0))
            return ExportPiece(job=name, size=path.stat().st_size, content=file.read(_PIECE_BYTES))

    def tidy(self, unused_for: float = _KEPT_SECONDS) -> None:
        for name, job in list(self._jobs.items()):
            if job.writing.done() and time.monotonic() - job.used > unused_for:
                self._jobs.pop(name).folder.cleanup()

    def _begin(self, request: ExportRequest, wish: tuple) -> str:
        if same := [name for name, job in self._jobs.items() if job.wish == wish]:
            return same[0]
        if len(self._jobs) >= _MOST_JOBS:
            self.tidy(unused_for=3.0)
        if len(self._jobs) >= _MOST_JOBS:
            raise TooBusy(f"{_MOST_JOBS} exports are under way already")
        name, folder = uuid.uuid4().hex, tempfile.TemporaryDirectory(prefix="loopline-export-")
        self._jobs[name] = _Job(
            wish, folder, self._worker.submit(self._write, request, Path(folder.name) / request.name), time.monotonic()
        )
        return name

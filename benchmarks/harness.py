"""What the benchmarks share: the proving ground, the command line, and tables."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("LOOPLINE_TEST_SHARED", ROOT.parent / "shared"))
DATA, GROUND = SHARED / "data", SHARED / "proving_ground"
KITTI = DATA / "kitti/2011_09_26/2011_09_26_drive_0013_sync"
WORK = Path(os.environ.get("LOOPLINE_TEST_WORK", ROOT / "out/benchmarks"))

os.environ |= {"OPENBLAS_NUM_THREADS": "1"}
sys.path.insert(0, str(ROOT / "tests"))  # for tests/support


def peers_python() -> Path:
    """The proving ground's own environment, which is made the first time."""
    python = WORK / "peers/bin/python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", WORK / "peers"], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "-r", GROUND / "requirements.txt"], check=True)
    return python


def evalio_python() -> Path:
    """Likewise for evalio's pipelines, at the release that the docs' figures are of."""
    python = WORK / "evalio/bin/python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", WORK / "evalio"], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "evalio==0.6.1", "scipy"], check=True)
    return python


def ground(script: str, *arguments: object, python: Path | None = None) -> dict[str, Any]:
    """Runs a script of the proving ground, in its environment unless given, and returns the JSON that it prints."""
    command = [python or peers_python(), "-B", GROUND / script, *map(str, arguments)]
    lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    return next((json.loads(line) for line in lines if line.startswith("{")), {})


@contextmanager
def course(name: str, seed: int = 1, *options: object) -> Iterator[Path]:
    """Recorded for the occasion and deleted after it, unless WORK/courses already holds it."""
    kept = WORK / "courses" / (name if name == "kitti" else f"{name}{seed}{''.join(map(str, options))}")
    with scratch() as folder:
        if not kept.exists():
            arguments = ("kitti.py", KITTI) if name == "kitti" else ("make_course.py", name, "--seed", seed, *options)
            ground(*arguments, folder / name)
        yield kept if kept.exists() else folder / name


@contextmanager
def scratch() -> Iterator[Path]:
    WORK.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        yield Path(folder)


def recording(folder: Path) -> Path:
    return next(folder.glob("recording*"))


def run(source: Path, output: Path, *flags: object) -> dict[str, Any]:
    command = [sys.executable, "-m", "loopline", "run", source, "-o", output, "--force", *map(str, flags)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return json.loads((output / "summary.json").read_text())


def score(folder: Path, result: Path, file: str = "trajectory.tum") -> dict[str, Any]:
    return ground("score.py", folder, result / file, result / "loops.csv")


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """All of them, or those named after --only."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=named, default=list(named))
    for name in parser.parse_args().only:
        named[name]()


def table(title: str, rows: Sequence[dict[str, Any]]) -> None:
    """Markdown, as the docs have it."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n|{' --- |' * len(columns)}")
    for row in rows:
        cells = (f"{value:.3g}" if isinstance(value := row.get(name, ""), float) else str(value) for name in columns)
        print(f"| {' | '.join(cells)} |", flush=True)

"""Debian systems for the tests of other platforms, from the mirror that this machine's apt uses."""

import hashlib
import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# What takes long to make is kept here between runs. It may be deleted at any time.
CACHE = Path(os.environ.get("LOOPLINE_TEST_WORK", ROOT / "out")).resolve() / "platforms"
_SUITE = "bookworm"  # that of the Dockerfile's own base


def output_of(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{done.stdout[-2000:]}\n{done.stderr[-2000:]}"
    return done.stdout


def require(packages_by_program):
    """Fails rather than skips, since these tests run only when they are asked for."""
    if missing := [package for program, package in packages_by_program.items() if not shutil.which(program)]:
        pytest.fail(f"tools are missing; run: apt-get install {' '.join(missing)}", pytrace=False)
    if os.geteuid() != 0:
        pytest.fail("this test needs root", pytrace=False)


def cached(name, inputs, make):
    """Returns a path that `make(path)` has made. It is made again when the text `inputs` changes."""
    path = CACHE / name
    stamp, digest = CACHE / f"{name}.made", hashlib.sha256(inputs.encode()).hexdigest()
    if not (path.exists() and stamp.exists() and stamp.read_text() == digest):
        CACHE.mkdir(parents=True, exist_ok=True)
        stamp.unlink(missing_ok=True)
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        make(path)
        stamp.write_text(digest)
    return path


def bootstrap(name, *options):
    """Returns a system that mmdebstrap has made: an archive if `name` ends in .tar, else a folder."""
    mirrors = output_of("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian").split()
    if not mirrors:
        pytest.fail("apt knows no Debian mirror; on a Debian machine, run: apt-get update", pytrace=False)
    sections = ("Acquire::http", "Acquire::https", "Acquire::Check-Date", "Acquire::Check-Valid-Until")
    settings = output_of("apt-config", "dump", "--no-empty", *sections).splitlines()
    words = ["mmdebstrap", *options, *(f"--aptopt={line}" for line in settings), _SUITE]
    return cached(name, repr((words, mirrors[0])), lambda path: output_of(*words, path, mirrors[0]))

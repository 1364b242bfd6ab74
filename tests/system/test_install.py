"""The wheel holds all that is needed, and a second start compiles nothing."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

from support.processes import loopline

ROOT = Path(__file__).parents[2]


def test_the_wheel_holds_every_file_of_the_packages(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "-wnx", "-o", tmp_path, ROOT], check=True, capture_output=True)
    names = set(zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist())
    packages = [ROOT / "loopline", *ROOT.glob("*/loopline_*")]
    files = [(file, package) for package in packages for file in package.rglob("*.*") if file.suffix != ".pyc"]
    assert {file.relative_to(package.parent).as_posix() for file, package in files if file.is_file()} <= names


def test_nothing_compiles_after_loopline_compile(lap_bag, lap_result, tmp_path):
    assert loopline("compile").returncode == 0
    script = (
        "import sys, numba.core.event as events; from loopline_odometry.warm_up import warm_up as odometry\n"
        "from loopline_loops.warm_up import warm_up as loops; from support import bags, slam\n"
        "with events.install_recorder('numba:compile') as compiled:\n"
        "    odometry(); loops(); read = bags.Read(sys.argv[1])\n"
        "    slam.search_all(slam.keyframes_of(None, read.messages, read.recording.rig))\n"
        "print([str(event.data['dispatcher']) for _, event in compiled.buffer])"
    )
    paths = os.pathsep.join([str(ROOT / "tests"), *sys.path])
    done = subprocess.run(
        [sys.executable, "-c", script, lap_bag], capture_output=True, text=True, env=os.environ | {"PYTHONPATH": paths}
    )
    assert done.stdout.strip() == "[]", done.stderr

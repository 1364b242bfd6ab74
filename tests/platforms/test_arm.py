"""`make test-arm`: the aarch64 wheels install under emulation, and odometry there gives what it gives here."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import scenes
from support.debian import CACHE, ROOT, bootstrap, cached, output_of, require

from loopline.simulator.bag import write_drive

TRACK = Path(__file__).with_name("track.py")
GLIBC = 35  # the minor version in Ubuntu 22.04 and JetPack 6


def requirements():
    return output_of(sys.executable, ROOT / "deploy/image/requirements.py", "all", "velodyne").splitlines()


def pins():
    return repr(requirements()) + (ROOT / "constraints.txt").read_text()


def download(folder, machine, python):
    """Returns the pip command that fetches the pinned wheels for another machine."""
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, GLIBC + 1))]
    target = [f"--python-version={python}", *(f"--platform={tag}_{machine}" for tag in tags), "--only-binary=:all:"]
    return [sys.executable, "-m", "pip", "download", *target, "-c", ROOT / "constraints.txt", "-d", folder]


@pytest.fixture(scope="module")
def wheels():
    # pip judges markers by the Python that runs it. Under Debian's 3.11.2, redis also needs async-timeout.
    needed = [*requirements(), "async-timeout"]
    return cached("arm-wheels", pins(), lambda path: output_of(*download(path, "aarch64", "3.11"), *needed))


@pytest.fixture(scope="module")
def on_arm(wheels, tmp_path_factory):
    """Runs Debian's aarch64 Python, in which its own pip has installed Loopline with the velodyne extra."""
    require({"mmdebstrap": "mmdebstrap", "qemu-aarch64-static": "qemu-user-static"})
    # Unpacking runs no ARM program, so the kernel needs no binfmt handler.
    system = bootstrap("arm-system", "--variant=extract", "--architectures=arm64", "--include=python3-pip,libstdc++6")
    site = CACHE / "arm-packages"
    variables = {"PYTHONPATH": site, "LOOPLINE_CACHE_DIR": CACHE / "arm-kernels", "OPENBLAS_NUM_THREADS": "1"}

    def python(*arguments):
        emulator = ["qemu-aarch64-static", "-cpu", "cortex-a76", "-L", system]  # a Raspberry Pi 5's; near an Orin's
        env = variables | {"PATH": os.environ["PATH"]}
        return output_of(*emulator, system / "usr/bin/python3", *arguments, env=env, cwd=CACHE)

    def install(*what):
        python("-m", "pip", "--isolated", "install", "--no-index", "--no-compile", "--target", site, *what)

    cached(site.name, pins(), lambda _: install("--find-links", wheels, *requirements()))
    built = tmp_path_factory.mktemp("wheel")
    output_of(sys.executable, "-m", "build", "-wnx", "-o", built, ROOT)
    install("--no-deps", "--upgrade", *built.glob("*.whl"))
    for source in site.glob("loopline*/**/*.py"):
        os.utime(source, (0, 0))  # or numba compiles again; Loopline's cache follows the sources' text
    return python


def test_every_service_and_the_velodyne_decoder_load(on_arm):
    services = [f"loopline_{name}.service" for name in ("ingest", "odometry", "maps", "loops", "graph", "gateway")]
    loaded = on_arm("-c", f"import {', '.join(services)}, gtsam, velodyne_decoder as v; print(v.Model.VLP16.name)")
    assert loaded.split() == ["VLP16"]


def test_odometry_matches_this_machine_to_a_tenth_of_a_millimetre(on_arm, tmp_path):
    bag = write_drive(scenes.street(), tmp_path, seconds=4)
    here, there = json.loads(output_of(sys.executable, TRACK, bag)), json.loads(on_arm(TRACK, bag))
    assert (here["machine"], there["machine"]) == ("x86_64", "aarch64")
    expected, found = np.array(here["poses"]), np.array(there["poses"])
    assert len(found) == len(expected) == len(np.loadtxt(tmp_path / "truth.tum"))
    assert np.linalg.norm(expected[-1, :3, 3]) > 20
    apart = np.linalg.norm(found[:, :3, 3] - expected[:, :3, 3], axis=1).max()
    turned = np.abs(found[:, :3, :3] - expected[:, :3, :3]).max()
    print(f"\n{len(found)} poses, at most {apart:.1e} m and {turned:.1e} rad apart")
    assert apart < 1e-4
    assert turned < 1e-5  # 0.1 mm at 10 m


@pytest.mark.parametrize(("machine", "python"), [("aarch64", "3.11"), ("aarch64", "3.14"), ("x86_64", "3.14")])
def test_cyclonedds_is_the_only_package_without_a_wheel(wheels, machine, python):
    """docs/limits.md says so, and is out of date when this fails."""
    command = [*download(CACHE / "other-wheels", machine, python), "--no-deps"]
    names = {wheel.name.partition("-")[0] for wheel in wheels.iterdir()}
    output_of(*command, *names - {"backports_zstd"})  # which is part of Python from 3.14 on
    refused = subprocess.run([*command, "cyclonedds"], capture_output=True, text=True)
    assert refused.returncode != 0
    assert "cyclonedds" in refused.stderr

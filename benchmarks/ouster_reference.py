"""Checks Loopline's Ouster decoder against ouster-sdk, which gets an environment of its own and reads only files."""

import os
import subprocess
import sys
from pathlib import Path

from harness import DATA, ROOT, WORK, run_parts, scratch, table
from support.ouster import Reference, too_large

MAKE = ROOT / "tests/fixtures/make_ouster.py"


def sdk(program: str, *arguments: object, folder: Path) -> None:
    environment = WORK / "ouster-sdk"
    if not (environment / "bin/ouster-cli").exists():
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        subprocess.run([environment / "bin/pip", "install", "--quiet", "ouster-sdk==1.0.1"], check=True)
    variables = {"PATH": os.environ["PATH"], "HOME": str(folder)}  # ouster-cli keeps a log there
    command = [environment / "bin" / program, *map(str, arguments)]
    subprocess.run(command, check=True, cwd=folder, env=variables, stdout=subprocess.DEVNULL)


def compare(title: str, folder: Path) -> None:
    found = {path.stem: Reference(path, folder).differences() for path in sorted(folder.glob("*.npz"))}
    worst = {name: max(each[name] for each in found.values()) for name in next(iter(found.values()))}
    table(f"The largest differences from the SDK: {title}", [{"captures": len(found), **worst}])
    if failed := {name: too_large(each) for name, each in found.items() if too_large(each)}:
        sys.exit(f"these differ: {failed}")


def profiles() -> None:
    with scratch() as folder:
        sdk("python", MAKE, "--full", folder, folder=folder)
        compare("random sweeps in every profile, header type and IMU profile", folder)


def recordings() -> None:
    with scratch() as folder:
        osf = DATA / "ouster/osf_fw_3.2_10scans.osf"
        sdk("ouster-cli", "source", osf, "save", "converted.pcap", folder=folder)  # as Loopline's refusal advises
        for capture in (folder / "converted.pcap", DATA / "ouster/windowed_frame1.pcap", *DATA.glob("pcap/OS*.pcap")):
            sdk("python", MAKE, "--decode", capture, folder / f"{capture.stem}.npz", folder=folder)
        compare("real recordings", folder)


if __name__ == "__main__":
    run_parts(__doc__, profiles, recordings)

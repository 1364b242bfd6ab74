"""What a whole `loopline run` costs, with start-up and result files, beside RKO-LIO's odometry alone."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from harness import course, ground, recording, score, scratch, table
from support.processes import Running, wait_for

from loopline.launch.orphans import adopt_orphans

COURSES = ("campus", "town", "handheld")
ROBOT_SIDE = ("ingest", "odometry")
SAMPLE_SECONDS = 0.05  # between two looks at the processes' clocks
MEMORY_SAMPLES = 5  # looks for each one at their memory, which is slower to read
Row = dict[str, Any]


class Usage:
    """Runs a command, and measures it and all its descendants from outside, through /proc.

    The total is the kernel's own, and exact. The shares are sampled, so each lacks the last moment of its process.
    """

    def __init__(self, command: list[Any]) -> None:
        self.peak_bytes = self.robot_peak_bytes = 0
        self._names: dict[int, str] = {}
        self._cpu_seconds: dict[int, float] = {}
        self.total_cpu_seconds = 0.0
        adopt_orphans(adopts=True)  # so that the time of a process whose parent left it is counted too
        began, looks = time.monotonic(), 0
        launcher = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        while self._reap(launcher):
            self._look(launcher.pid, with_memory=looks % MEMORY_SAMPLES == 0)
            looks += 1
            time.sleep(SAMPLE_SECONDS)
        self.wall_seconds = time.monotonic() - began
        adopt_orphans(adopts=False)
        if launcher.returncode:
            raise subprocess.CalledProcessError(launcher.returncode, command)

    @property
    def cpu_seconds_by_name(self) -> dict[str, float]:
        shares: Counter[str] = Counter()
        for pid, seconds in self._cpu_seconds.items():
            shares[self._names[pid]] += seconds
        return {**shares, "between samples": self.total_cpu_seconds - shares.total()}

    def _reap(self, launcher: subprocess.Popen) -> bool:
        """Counts the children that have ended, with all that they waited for, and tells whether any is left."""
        try:
            while (ended := os.wait4(-1, os.WNOHANG))[0]:
                pid, status, used = ended
                self.total_cpu_seconds += used.ru_utime + used.ru_stime
                if pid == launcher.pid:
                    launcher.returncode = os.waitstatus_to_exitcode(status)
        except ChildProcessError:
            return False
        return True

    def _look(self, launcher: int, *, with_memory: bool) -> None:
        memory: Counter[str] = Counter()
        for pid in descendants(os.getpid()):
            with suppress(OSError, IndexError):  # it has ended meanwhile
                name = "launcher" if pid == launcher else name_of(pid)
                self._names[pid], self._cpu_seconds[pid] = name or self._names.get(pid, "other"), cpu_seconds_of(pid)
                if with_memory:
                    memory[self._names[pid]] += proportional_bytes_of(pid)
        self.peak_bytes = max(self.peak_bytes, memory.total())
        self.robot_peak_bytes = max(self.robot_peak_bytes, sum(memory[name] for name in ROBOT_SIDE))


def descendants(pid: int) -> list[int]:
    children: list[int] = []
    with suppress(OSError):
        for thread in Path(f"/proc/{pid}/task").iterdir():
            children += map(int, (thread / "children").read_text().split())
    return children + [each for child in children for each in descendants(child)]


def name_of(pid: int) -> str | None:
    words = Path(f"/proc/{pid}/cmdline").read_text().replace("\0", " ").split()
    if "service" in words:
        return words[words.index("service") + 1]
    return "store" if words and words[0].endswith("-server") else None


def cpu_seconds_of(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def proportional_bytes_of(pid: int) -> int:
    """Its PSS, in which each page is divided among the processes that share it."""
    return 1024 * int(Path(f"/proc/{pid}/smaps_rollup").read_text().split("\nPss:")[1].split()[0])


def first_pose_seconds(source: Path) -> float:
    """Measured in an `up` of its own, since asking for poses would add to the run's CPU."""
    began = time.monotonic()
    with Running("up", source, "--port", 0, "--no-gnss") as up:
        http = up.http()
        wait_for(lambda: http.get("/v1/pose").is_success)
        return time.monotonic() - began


def measure(name: str, seed: int, *, is_alone: bool) -> tuple[Row, Row, Row]:
    with course(name, seed) as folder, scratch() as result:
        used = Usage([sys.executable, "-m", "loopline", "run", recording(folder), "-o", result, "--force", "--no-gnss"])
        summary = json.loads((result / "summary.json").read_text())
        whole, odometry = 1e3 * used.total_cpu_seconds / summary["scans"], summary["odometry_cpu_ms_per_scan"]
        cost = {"course": name, "whole run": whole, "odometry": odometry}
        if not is_alone:
            peer = ground("run_peer.py", "rko_lio", folder)["cpu_ms_per_scan"]
            cost |= {"RKO-LIO": peer, "whole run over RKO-LIO": whole / peer, "odometry, times less": peer / odometry}
        rest = {
            "course": name,
            "ATE, m": score(folder, result)["ate_m"],
            "odometry's ATE, m": score(folder, result, "odometry.tum")["ate_m"],
            "peak MB": round(used.peak_bytes / 1e6),
            "robot's side, peak MB": round(used.robot_peak_bytes / 1e6),
            "times real time": summary["recording_seconds"] / used.wall_seconds,
        }
        if not is_alone:
            rest["first pose, s"] = first_pose_seconds(recording(folder))
    shares = {"course": name, "scans": summary["scans"], "all": used.total_cpu_seconds, **used.cpu_seconds_by_name}
    return cost, shares, rest


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--courses", nargs="+", default=COURSES)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--alone", action="store_true", help="run no peer, and do not time the first pose")
    asked = parser.parse_args()
    cost, shares, rest = zip(*(measure(name, asked.seed, is_alone=asked.alone) for name in asked.courses), strict=True)
    table("CPU in ms for each scan", cost)
    table("CPU in seconds, by process", shares)
    table("Accuracy, memory (summed PSS) and pace", rest)


if __name__ == "__main__":
    main()

"""Whether the verdict is honest, over random short runs with random rigs, clocks and faults. All are simulated.

A run is wrong if it drifts by over 2 % or leans by over 3 degrees, and accurate within half of both. No wrong run may
be called good, and at most 2 % of the accurate ones anything else. campaign_cases.py draws the runs.
"""

import argparse
import json
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from harness import ROOT, WORK, ground, peers_python, recording, run, score, scratch, table

_WRONG_DRIFT, _WRONG_TILT = 2.0, 3.0  # per cent and degrees
_MOST_FALSE_ALARMS = 0.02


@contextmanager
def case(number: int) -> Iterator[Path]:
    """Recorded for the occasion and deleted after it, unless WORK/campaign already holds it."""
    kept = WORK / "campaign" / str(number)
    with scratch() as folder:
        if not (kept / "case.json").exists():
            ground(str(ROOT / "benchmarks/campaign_cases.py"), folder, number, number)
        yield kept if (kept / "case.json").exists() else folder / str(number)


def judged(number: int) -> dict[str, Any]:
    with case(number) as folder, scratch() as result:
        row = {"run": number, "drawn": " ".join(map(str, json.loads((folder / "case.json").read_text()).values()))}
        try:
            summary = run(recording(folder), result)
        except subprocess.CalledProcessError as error:
            return row | {"truly": "refused", "verdict": f"exit status {error.returncode}"}
        errors = score(folder, result)
    worst = max(errors["drift_percent"] / _WRONG_DRIFT, errors["tilt_deg"] / _WRONG_TILT)
    row |= {
        "truly": "accurate" if worst <= 0.5 else "between" if worst <= 1 else "wrong",
        "verdict": summary["verdict"],
        "drift, %": errors["drift_percent"],
        "tilt": errors["tilt_deg"],
        "problems": " ".join(dict.fromkeys(problem["code"] for problem in summary["problems"])),
    }
    print(row, file=sys.stderr, flush=True)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1, help="the first run's number, which is its seed")
    parser.add_argument("--runs", type=int, default=200)
    arguments = parser.parse_args()
    peers_python()
    with ThreadPoolExecutor(2) as pool:
        rows = list(pool.map(judged, range(arguments.first, arguments.first + arguments.runs)))
    counts = Counter((row["truly"], row["verdict"]) for row in rows)
    table("Runs", [{"truly": truly, "verdict": verdict, "runs": n} for (truly, verdict), n in sorted(counts.items())])
    missed = [row for row in rows if (row["truly"], row["verdict"]) == ("wrong", "good")]
    accurate = [row for row in rows if row["truly"] == "accurate"]
    false_alarms = [row for row in accurate if row["verdict"] != "good"]
    table("Wrong runs that were called good, then accurate ones that were not", missed + false_alarms)
    sys.exit(bool(missed) or len(false_alarms) > _MOST_FALSE_ALARMS * len(accurate))

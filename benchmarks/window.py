"""The odometry of `hybrid-primitives` alone, with each part of its sliding window switched off in turn."""

from harness import course, recording, run_parts, table
from support.bags import Read
from support.slam import Recorded, Track

PRESET = {"features": "primitives", "estimator": "window", "use_intensity": False}
CHANGES = (
    {},
    {"estimator": "iekf"},
    {"window_keyframes": 1},
    {"relinearise": False},
    {"marginalise": False},
    {"ground_factors": False},
    {"edge_factors": False},
    {"plane_factors": False},
)


def campus() -> None:
    with course("campus") as folder:
        read, truth = Read(recording(folder)), Recorded.read(folder / "truth.tum")
    rows = [
        {
            "change": change or "none",
            "ATE": float(Track(truth, read.messages, read.recording.rig, **PRESET | change).ate),
        }
        for change in CHANGES
    ]
    table("Campus, in metres", rows)


if __name__ == "__main__":
    run_parts(__doc__, campus)

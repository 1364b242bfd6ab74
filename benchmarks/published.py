"""The papers' own figures on KITTI odometry and MulRan, beside their presets' and the default's."""

from argparse import ArgumentTypeError
from collections.abc import Callable
from pathlib import Path

import numpy as np
from harness import run, scratch, table

from loopline.evaluation import metrics
from loopline.evaluation.pairing import load_pair
from loopline_shared.geometry.se3 import UP, make_pose, rotation_exp, to_row

_XU = (0.26, 0.98, 0.31, 0.45, 0.30, 0.17, 0.21, 0.21, 0.54, 0.40, 0.30)
# The preset, the measure, and the paper's figure for each sequence. Xu et al. call their drift "ATE [%]".
KITTI = (
    ("iekf-hisc", "ate_rmse_m", {"05": 1.12, "06": 5.48, "07": 0.57, "09": 3.76}),
    ("feature-groups", "drift_percent", {f"{number:02}": figure for number, figure in enumerate(_XU)}),
    ("intensity", "ate_rmse_m", {"00": 24.51, "01": 2.16}),
)
MULRAN = (("feature-groups", "drift_percent", {"DCC01": 1.38, "KAIST01": 1.58, "Riverside01": 2.00}),)
_BASE_FROM_OUSTER = make_pose(rotation_exp(UP * np.radians(179.6654)), (1.7042, -0.021, 1.8047))


def on_kitti(root: Path, name: str, preset: str) -> dict[str, float | None]:
    with scratch() as result:
        run(sequence := root / "sequences" / name, result, "--preset", preset)
        pair = load_pair(root / f"poses/{name}.txt", result, sequence / "calib.txt", None, interpolate=False)
    return metrics.summarise(metrics.aligned(pair))


def on_mulran(root: Path, name: str, preset: str) -> dict[str, float | None]:
    rows = np.loadtxt(root / name / "global_pose.csv", delimiter=",")
    poses = [make_pose(each[:, :3], each[:, 3]) @ _BASE_FROM_OUSTER for each in rows[:, 1:].reshape(-1, 3, 4)]
    with scratch() as result:
        run(root / name, result, "--preset", preset, "--no-gnss")
        np.savetxt(result / "truth.tum", np.column_stack([rows[:, 0] / 1e9, [*map(to_row, poses)]]), "%.9f")
        return metrics.summarise(metrics.aligned(load_pair(result / "truth.tum", result, None, None, interpolate=True)))


def folder_with(*names: str) -> Callable[[str], Path]:
    """An argument's type, so that a wrong path shows at once and not after the courses."""

    def check(text: str) -> Path:
        if not any((Path(text) / name).is_dir() for name in names):
            raise ArgumentTypeError(f"{text} has no folder {' or '.join(names)}")
        return Path(text)

    return check


def compare_with_papers(kitti: Path | None, mulran: Path | None) -> None:
    """Sequences that are not there are passed over."""
    for root, inside, papers, evaluate in ((kitti, "sequences", KITTI, on_kitti), (mulran, "", MULRAN, on_mulran)):
        for preset, measure, figures in papers if root else ():
            rows = [
                {"sequence": name, "the paper": figure}
                | {each: evaluate(root, name, each)[measure] for each in (preset, "default")}
                for name, figure in figures.items()
                if (root / inside / name).is_dir()
            ]
            if rows:
                table(f"{root.name}, against {preset}'s paper: {measure}", rows)

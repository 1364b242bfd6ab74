"""Prints and plots a trajectory's errors for `loopline eval`."""

import json
from pathlib import Path

import numpy as np

from loopline.evaluation import metrics
from loopline.evaluation.pairing import Pair
from loopline.results.report.charts import line_chart, plan_chart
from loopline.results.report.page import page
from loopline_shared.errors import InputError


def print_evaluation(pair: Pair, plot: Path | None, *, align: bool, as_json: bool) -> None:
    pair = metrics.aligned(pair) if align else pair
    found = metrics.summarise(pair)
    drift = (
        f"{found['drift_percent']:.3f} %, {found['drift_deg_per_100m']:.3f} deg/100 m"
        if found["drift_percent"] is not None
        else "needs 100 m"
    )
    ate_name = "ATE, aligned" if align else "ATE, not aligned"
    figures = {
        "paired poses": f"{found['pairs']} over {found['length_m']:.0f} m",
        ate_name: f"{found['ate_rmse_m']:.4f} m RMS, {found['ate_max_m']:.4f} at most",
        "RPE, pose to pose": f"{found['rpe_rmse_m']:.4f} m, {found['rpe_rmse_deg']:.4f} deg RMS",
        "KITTI drift": drift,
    }
    print(json.dumps(found) if as_json else "\n".join(f"{name:<20}{value}" for name, value in figures.items()))
    if plot:
        if plot.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"the plots are a web page, so {plot} should end in .html")
        try:
            plot.write_text(page("Trajectory against the truth", "", figures, _plots(pair)), encoding="utf-8")
        except OSError as error:
            raise InputError(f"cannot write {plot}: {error.strerror}") from None


def _plots(pair: Pair) -> str:
    distances = metrics.travelled(pair.truth)
    steps = np.arange(len(pair.truth))
    horizontal = np.sort(np.argsort(np.ptp(pair.truth[:, :3, 3], axis=0))[1:])  # x and z in a camera's frame
    charts = [
        plan_chart(
            "From above (m)", {"truth": pair.truth[:, horizontal, 3], "estimate": pair.estimate[:, horizontal, 3]}
        ),
        line_chart("Absolute error (m)", "metres travelled", distances, {"ATE": metrics.absolute_errors(pair)}),
        line_chart(
            "Error from pose to pose (m)",
            "metres travelled",
            distances[1:],
            {"RPE": metrics.relative_errors(pair, steps[:-1], steps[1:])[0]},
        ),
    ]
    if drifts := metrics.drifts(pair):
        percent = np.array([each[0].mean() for each in drifts.values()])
        charts.append(line_chart("Drift (%)", "length of the stretch (m)", np.array(list(drifts)), {"drift": percent}))
    return f'<div class="charts">{"".join(charts)}</div>'

"""Place recognition, and the graph's optional factors."""

import time
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from harness import DATA, course, recording, run_parts, table
from support import repainted
from support.slam import Records, ate, keyframes_of, loop_errors, optimise, search_all

from loopline_ingest.formats import open_recording
from loopline_ingest.ordering import in_time_order
from loopline_ingest.recording import Notes
from loopline_loops.recognition.choice import make_recogniser
from loopline_loops.recognition.places import PlaceSearch
from loopline_loops.submaps import Submaps
from loopline_loops.warm_up import warm_up
from loopline_shared.config.settings import InputSettings, LoopSettings, Settings
from loopline_shared.geometry.se3 import from_row
from loopline_shared.messages import Keyframe
from loopline_shared.store.cloud_cache import CloudCache
from loopline_shared.store.keyframe_log import KeyframeLog

PLACES = ("town", "ring", "campus", "corridor", "handheld", "nclt")


@cache
def mapped(name: str, seed: int = 1) -> tuple[list[Keyframe], np.ndarray]:
    """Keyframes and their true poses; for NCLT, the reference's."""

    def track(path: Any, truth: np.ndarray) -> tuple[list[Keyframe], np.ndarray]:
        source = open_recording(InputSettings(path=str(path), use_gnss=False), Notes())
        keyframes = keyframes_of(None, in_time_order(source.readings, source.has_imu, Notes()), source.rig)
        times = np.array([each.stamp / 1e9 for each in keyframes])
        nearest = truth[np.abs(truth[:, 0] - times[:, None]).argmin(axis=1), 1:]
        nearest[:, :3] = np.column_stack([np.interp(times, truth[:, 0], axis) for axis in truth[:, 1:4].T])
        return keyframes, np.array([from_row(row) for row in nearest])

    if name == "nclt":
        return track(DATA / "nclt/scans", np.loadtxt(DATA / "nclt/reference.tum"))
    with course(name, seed) as folder:
        return track(recording(folder), np.loadtxt(folder / "truth.tum"))


def first_guesses(name: str, descriptor: str, sequence: bool, weigh_intensity: bool = False) -> Iterator[bool]:
    """For each revisit within 6 m: whether the best match, of all earlier places and with no gate, is within 10 m."""
    keyframes, truth = mapped(name)
    log, records, positions = KeyframeLog(keyframes), Records(keyframes), truth[:, :3, 3]
    submaps = Submaps(log, CloudCache(records.clouds))
    recogniser = make_recogniser(LoopSettings(descriptor=descriptor, weigh_intensity=weigh_intensity))
    places = PlaceSearch(recogniser, log, submaps, records, sequence)
    for node, position in enumerate(positions):
        before = int(np.searchsorted(log.column("travel"), log.travel(node) - 30))
        distances = np.linalg.norm(positions[:before] - position, axis=1)
        if distances.min(initial=np.inf) < 6:
            matches = places.best_matches(node, places.describe(node, submaps.behind(node)), before, lambda _: True)
            yield bool(matches) and distances[matches[0].node] < 10


def recognition() -> None:
    variants = [
        ("hisc", False),
        ("hisc", True),
        ("sc-isc", True),
        ("lpd-net", False),
        ("lpd-net", True),
        ("group-pairs", False),
    ]
    rows = [
        {"descriptor": descriptor + " with sequences" * sequence}
        | {name: float(np.mean(list(first_guesses(name, descriptor, sequence)))) for name in PLACES}
        for descriptor, sequence in variants
    ]
    table("The share of revisits that appearance alone gets right", rows)


def paint() -> None:
    seeds = {seed: repainted.visits(seed, length=40, revisits=10) for seed in (1, 2, 3)}
    rows = []
    for is_weighed in (True, False):
        recogniser = make_recogniser(LoopSettings(weigh_intensity=is_weighed))
        rows.append(
            {"loops.weigh_intensity": is_weighed}
            | {f"repainted {seed}": repainted.recall(recogniser, *visits) for seed, visits in seeds.items()}
            | {name: float(np.mean(list(first_guesses(name, "hisc", False, is_weighed)))) for name in PLACES}
        )
    table("The share of revisits that HISC gets right, by the weight of intensity", rows)


def factors() -> None:
    variants: dict[str, dict[str, Any]] = {
        "default": {},
        "no refinement": {"graph.refine": False},
        "no gravity": {"graph.gravity": False},
        "ground": {"graph.ground": True},
        "4-DoF": {"graph.degrees_of_freedom": 4},
    }
    rows = []
    for name in PLACES:
        (keyframes, truth), began = mapped(name), time.thread_time()
        searches = search_all(keyframes)
        row = {"course": name, "loop ms a keyframe": 1e3 * (time.thread_time() - began) / len(keyframes)}
        row["worst loop m"] = loop_errors(searches, truth)[:, 0].max()
        for variant, changes in variants.items():
            row[variant] = ate(optimise(keyframes, searches, Settings().changed(changes))[1].poses, truth)
        rows.append(row)
    table("The keyframes' ATE in metres, by choice of factors", rows)


if __name__ == "__main__":
    warm_up()
    run_parts(__doc__, recognition, paint, factors)

"""Paper 3's place recognition: what its search for sequences finds and refuses, with no pose prior and no gate."""

import time
from collections.abc import Sequence
from typing import Literal

import numpy as np
from harness import run_parts, table
from loops import PLACES, mapped
from support.slam import Records

from loopline_loops.recognition.choice import make_recogniser
from loopline_loops.recognition.places import PlaceSearch
from loopline_loops.submaps import Submaps
from loopline_loops.warm_up import warm_up
from loopline_shared.arrays import Array
from loopline_shared.config.settings import LoopSettings
from loopline_shared.store.cloud_cache import CloudCache
from loopline_shared.store.keyframe_log import KeyframeLog

MODES: Sequence[bool | Literal["search"]] = (False, True, "search")


def outcomes(places: PlaceSearch, log: KeyframeLog, descriptors: Sequence[Array], positions: Array) -> dict[str, float]:
    """A revisit is within 6 m of an old keyframe, and a match within 10 m is right. Only unique ones are aligned."""
    rows, began = [], time.thread_time()
    for node, position in enumerate(positions):
        before = int(np.searchsorted(log.column("travel"), log.travel(node) - 30))
        distances = np.linalg.norm(positions[:before] - position, axis=1)
        matches = places.best_matches(node, descriptors[node], before, lambda _: True)
        is_right = bool(matches) and distances[matches[0].node] < 10
        rows.append((distances.min(initial=np.inf) < 6, is_right, bool(matches) and not matches[0].is_ambiguous))
    revisit, right, aligned = np.transpose(rows)
    return {
        "revisits": revisit.sum(),
        "recall": right[revisit].mean(),
        "and not refused": (right & aligned)[revisit].mean(),
        "wrong places aligned": (aligned & ~right).sum(),
        "ms a search": 1e3 * (time.thread_time() - began) / len(rows),
    }


def sequences() -> None:
    for descriptor in ("lpd-net", "hisc"):
        recogniser, rows = make_recogniser(LoopSettings(descriptor=descriptor)), []
        for name in PLACES:
            keyframes, truth = mapped(name)
            log, records = KeyframeLog(keyframes), Records(keyframes)
            submaps = Submaps(log, CloudCache(records.clouds))
            searches = {mode: PlaceSearch(recogniser, log, submaps, records, mode) for mode in MODES}
            descriptors = [searches[False].describe(node, submaps.behind(node)) for node in range(len(keyframes))]
            rows += [
                {"course": name, "loops.sequence": str(mode)} | outcomes(places, log, descriptors, truth[:, :3, 3])
                for mode, places in searches.items()
            ]
        table(f"Recognition by {descriptor}", rows)


if __name__ == "__main__":
    warm_up()
    run_parts(__doc__, sequences)

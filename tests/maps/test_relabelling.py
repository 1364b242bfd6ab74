"""Labels follow a corrected direction of gravity."""

import numpy as np
import pytest
from support import scenes
from support.posed import posed_keyframes, started_wrong
from support.slam import Records

from loopline_maps.labelling.labeller import Labeller
from loopline_shared.geometry.se3 import make_pose, rotation_exp
from loopline_shared.store.keyframe_log import KeyframeLog


@pytest.mark.parametrize("restarts", [False, True], ids=["one labeller", "restarted"])
def test_a_run_that_began_on_its_side_is_labelled_again_by_the_true_up(restarts):
    level = posed_keyframes(scenes.street(beams=16, columns=300), range(0, 100, 2))
    keyframes = started_wrong(level, make_pose(rotation_exp(np.array([np.pi / 2, 0, 0]))), found_at=25)
    log, records = KeyframeLog(keyframes[:25]), Records(keyframes)
    labeller = Labeller(log, records)
    assert len(list(labeller.work())) == 5
    log.extend(keyframes[25:])
    labeller = Labeller(log, records) if restarts else labeller
    assert len(list(labeller.work(to_the_end=list(log.runs)))) == 50
    assert records.relabelled == [0, 1, 2, 3, 4]
    right = Labeller(KeyframeLog(level), Records(level))
    for node in (2, 20, 40):
        assert (np.abs(records.labels([node])[0].values.astype(int) - right.label(node)) <= 1).mean() > 0.99
    assert not list(Labeller(log, records).work(to_the_end=list(log.runs)))

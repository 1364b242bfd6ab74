"""Recognising a place again through traffic, and in a run that did not start level."""

from itertools import islice

import numpy as np
import pytest
from support import scenes
from support.posed import posed_keyframes, started_wrong
from support.slam import Records, keyframes_of, loop_errors, search_all

from loopline_ingest.formats import open_recording
from loopline_ingest.ordering import in_time_order
from loopline_ingest.recording import Notes
from loopline_loops.alignment.fine import align_finely
from loopline_loops.submaps import Submaps
from loopline_loops.verification import AcceptanceLimits, measure_quality
from loopline_shared.config.settings import InputSettings
from loopline_shared.geometry.se3 import UP, make_pose, rotation_exp
from loopline_shared.messages import Scan
from loopline_shared.store.cloud_cache import CloudCache
from loopline_shared.store.keyframe_log import KeyframeLog

STRICT = AcceptanceLimits.of(0.4, strict=True)


def tracked(path, messages):
    source = open_recording(InputSettings(path=str(path), use_gnss=False), Notes())
    return list(islice(in_time_order(source.readings, source.has_imu, Notes()), messages)), source.rig


def submaps_of(keyframes):
    return Submaps(KeyframeLog(keyframes), CloudCache(Records(keyframes).clouds))


@pytest.fixture(scope="module")
def even_and_odd(kitti):
    messages, rig = tracked(kitti, 130)
    stamps = [each.stamp for each in messages if isinstance(each, Scan)]
    return [
        keyframes_of(None, [each for each in messages if not isinstance(each, Scan) or each.stamp in half], rig)
        for half in (stamps[::2], stamps[1::2])
    ]


def test_a_real_road_with_traffic_is_recognised(even_and_odd):
    even, odd = even_and_odd
    searches = search_all(even + odd)[len(even) :]
    assert sum(bool(search.loops) for search in searches) >= len(odd) // 2
    assert not [each for search in searches for each in search.refusals if each.reason.startswith("free space")]


def test_free_space_still_refuses_a_real_road_slid_along_itself(even_and_odd):
    old, new = submaps_of(even_and_odd[0]), submaps_of(even_and_odd[1])
    for node in range(6, 24, 4):
        pair = old.around(node, 99), new.behind(node)
        true = align_finely(*pair, make_pose(None, (1.2, 0, 0)))
        slid = true._replace(old_from_new=make_pose(None, (6, 0, 0)) @ true.old_from_new)
        assert measure_quality(*pair, true).conflicts < STRICT.most_conflicts < measure_quality(*pair, slid).conflicts


def test_another_real_place_is_never_recognised(even_and_odd, data):
    elsewhere = keyframes_of(None, *tracked(data / "kitti00/scans", 50))
    assert not any(search.loops for search in search_all(even_and_odd[0] + elsewhere))


def test_a_loop_reaches_back_to_where_the_run_was_upside_down():
    level = posed_keyframes(scenes.there_and_back(columns=300), range(0, 240, 4))
    keyframes = started_wrong(level, make_pose(rotation_exp(np.array([np.pi, 0, 0]))), found_at=30)
    assert np.allclose(submaps_of(keyframes).around(5, 11, 40).level_from_lidar[:3, :3] @ level[5].up, UP)
    assert np.allclose(submaps_of(keyframes).behind(5).level_from_lidar[:3, :3] @ level[5].up, -UP)  # not known yet
    searches = search_all(keyframes)
    overlaps = [[loop.overlap for each in found for loop in each.loops] for found in (searches, search_all(level))]
    assert overlaps[0][-5:] == pytest.approx(overlaps[1][-5:], abs=0.02)
    errors = loop_errors(searches, np.array([each.odom_from_lidar for each in level]))
    assert len(errors) >= 8
    assert (errors < [0.1, np.radians(0.3)]).all()

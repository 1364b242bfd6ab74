"""How a replay is held to its recording's rate."""

from unittest import mock

import pytest

from loopline_ingest.service import _Pace
from loopline_ingest.thresholds import STREAMING
from loopline_shared.config.settings import Settings


def test_a_replay_gives_its_first_second_at_once_and_the_rest_at_its_speed():
    clock = [100.0]
    runtime = mock.Mock(settings=Settings().changed({"input.speed": 2.0}))
    runtime.stopping.wait = lambda seconds: clock.append(clock[-1] + max(seconds, 0))
    with mock.patch("loopline_ingest.service.time.monotonic", lambda: clock[-1]):
        pace = _Pace(runtime)
        for tenth in range(101):
            pace.wait_for(tenth * 10**8)
    assert clock[10] == 100
    assert clock[-1] - 100 == pytest.approx((10 - STREAMING.head_start) / 2 - STREAMING.max_catch_up)

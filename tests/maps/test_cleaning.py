"""Moving objects are removed from the map."""

import pytest
from support import scenes
from support.traffic import gone_and_kept


@pytest.mark.parametrize(("seed", "beams", "speed"), [(1, 32, 6.0), (2, 16, 4.0), (3, 64, 10.0)])
def test_traffic_goes_and_the_street_stays(seed, beams, speed):
    gone, kept = gone_and_kept(scenes.with_traffic(scenes.street(seed, speed=speed, length=110, beams=beams)))
    assert gone >= 0.9
    assert kept >= 0.98

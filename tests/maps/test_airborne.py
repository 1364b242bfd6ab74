"""Dust and snow are removed from the map, and poles and wires are not."""

from unittest import mock

import numpy as np
import pytest
from support import scenes
from support.posed import posed_keyframes
from support.records import keyframe
from support.slam import Records

from loopline_maps.labelling.labeller import Labeller
from loopline_shared.geometry.se3 import transform
from loopline_shared.messages import PackedCloud
from loopline_shared.messages.backend import MOVING
from loopline_shared.store.keyframe_log import KeyframeLog

SCANS = range(0, 90, 3)


def street():
    """Returns a street with poles beside the path, and wires across it."""
    drive = scenes.street(beams=32, columns=500)
    for x in range(10, 50, 8):
        drive.world.box((x, 3, 2), (0.12, 0.12, 4), 0.4)
        drive.world.box((x, 0, 3.5), (0.04, 12, 0.04), 0.4)
    return drive


def weather(density_at):
    """Stops rays at random, so many in a metre. Full intensity marks these returns, for the test alone."""
    rng = np.random.default_rng(0)

    def spoil(index, points, intensity):
        ranges = np.linalg.norm(points, axis=1)
        stopped = 0.8 + rng.exponential(1 / (density_at(index) + 1e-12), len(points))
        is_hit = stopped < np.minimum(ranges, 10)
        return points * np.where(is_hit, stopped / ranges, 1)[:, None], np.where(is_hit, 1, intensity)

    return spoil


def labelled(keyframes):
    """Returns every point in the world frame, whether it is weather, and whether it is removed."""
    labeller, clouds = Labeller(KeyframeLog(keyframes), Records(keyframes)), [each.cloud.unpack() for each in keyframes]
    points = [transform(each.odom_from_lidar, cloud.points) for each, cloud in zip(keyframes, clouds, strict=True)]
    gone = [labeller.label(node) == MOVING for node in range(len(keyframes))]
    return np.concatenate(points), np.concatenate([cloud.intensity == 1 for cloud in clouds]), np.concatenate(gone)


def is_pole(points):
    return np.hypot((points[:, 0] - 6) % 8 - 4, points[:, 1] - 3) < 0.15


@pytest.mark.parametrize(
    "density_at",
    [lambda index: 0.3 * (10 <= index < 20), lambda index: 0.005],
    ids=["a dust cloud", "steady snow"],
)
def test_weather_is_removed_from_the_path_and_the_street_stays(density_at):
    points, is_weather, gone = labelled(posed_keyframes(street(), SCANS, spoil=weather(density_at)))
    on_path = (np.abs(points[:, 1]) < 1.2) & (np.abs(points[:, 2] - 1.3) < 1.15) & (np.abs(points[:, 0] - 27) < 27)
    assert on_path.sum() > 2000
    assert (on_path & ~gone).sum() < 50
    assert gone[is_weather].mean() > 0.85
    assert gone[~is_weather].mean() < 0.01
    assert gone[~is_weather & is_pole(points)].mean() < 0.1


def test_wires_leaves_and_traffic_are_not_taken_for_weather():
    with mock.patch("loopline_maps.labelling.labeller.find_airborne") as search:
        labelled(posed_keyframes(scenes.with_traffic(street()), SCANS[:20]))
    assert not search.called


def test_points_on_the_sensors_path_are_removed_though_no_beam_passes_them():
    """Someone walks ahead, and the scanner sees little else."""
    cloud = PackedCloud.of(np.array([[1.8, 0, 0], [1.8, 0.1, 0.1], [1.8, 0, -0.5], [1.8, 0, -1.6]]), np.zeros(4))
    gone = labelled([keyframe(index, cloud=cloud) for index in range(8)])[2].reshape(8, 4)
    assert gone[:6].tolist() == [[True, True, True, False]] * 6

"""Each part of the sliding window acts where nothing else can, and its algebra matches a plain version."""

from copy import deepcopy
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import block_diag
from support.slam import Track, scans_of, with_imu

from loopline.simulator.drive import EPOCH, Drive
from loopline.simulator.drives import along
from loopline.simulator.world import World
from loopline_odometry.filter import state as s
from loopline_odometry.filter.prediction import predict
from loopline_odometry.filter.process_noise import AdaptiveNoise
from loopline_odometry.imu.buffer import ImuInterval
from loopline_odometry.local_map.interface import SearchWidth
from loopline_odometry.variants.solvers.window.preintegration import Preintegration, difference
from loopline_odometry.variants.solvers.window.solver import marginalised, solve
from loopline_shared.geometry.se3 import invert, rotation_exp
from loopline_shared.messages import Imu

PRESET = {"features": "primitives", "estimator": "window", "use_intensity": False, "self_calibrate": False}
ALONG, ACROSS, UP = range(3)
EXACT = SearchWidth(0.0, 0.0, rematch=False)


def drive_past(*boxes):
    """Over a floor, at 1.2 m/s. Each box is a centre and a size in plan, and is too tall for its top to be seen."""
    world = World()
    world.box((0, 0, -0.5), (1e3, 1e3, 1), 0.2)
    for centre, size in boxes:
        world.box((*centre, 10), (*size, 20), 0.4)
    return Drive(world, along([(0, 0), (30, 0)], 1.2, sway=0.005), 1, beams=12, columns=300, elevations=(-25, 8))


def poles():
    places = np.random.default_rng(0).uniform((-5, 1.5), (8, 6), (14, 2)) * ([(1, 1), (1, -1)] * 7)
    return [(place, (0.12, 0.12)) for place in places]


def walls():
    return [((0, 4 * side), (1e3, 1)) for side in (-1, 1)]


def corridor(gates):
    """Only gates across it mark the distance. `gates` has the spans of seconds in which the one at each x is shut."""
    drive = drive_past(*walls())

    def sweep(index):
        shut = [x for x, spans in gates.items() if any(start <= index / 10 < end for start, end in spans)]
        return replace(drive, world=drive_past(*walls(), *(((x, 0), (1, 8)) for x in shut)).world).sweep(index)

    drive.sweep = sweep
    return drive


def misread(messages, axis, start, end, error=0.3):
    """Between two times the accelerometer is off by `error` in m/s2, and vibrates by as much as makes that likely."""

    def change(stamps, rows):
        times = (stamps - EPOCH) / 1e9
        rows[:, axis] += ((start < times) & (times < end)) * error * (1 + 7 * np.cos(100 * np.pi * times))
        return stamps, rows

    return list(with_imu(messages, change))


def tracked(drive, messages, **settings):
    return Track(drive, messages, points=1500, **PRESET | settings)


def drift(drive, messages, axis, **settings):
    """The metres by which the way from the end of the first second to each later pose is off along an axis."""
    track = tracked(drive, messages, **settings)
    ours, true = (invert(poses[9]) @ poses[9:] for poses in (track.poses, track.truth))
    return abs(ours - true)[:, axis, 3]


@pytest.mark.parametrize(
    ("kind", "scene", "axis"), [("ground", poles, UP), ("edge", poles, ACROSS), ("plane", walls, ACROSS)]
)
def test_each_kind_of_factor_holds_a_direction_that_no_other_does(kind, scene, axis):
    drive = drive_past(*scene())
    messages = misread(drive.messages(2.8), axis, 1.1, np.inf, -0.3)
    others = {"edge_factors": scene is poles}  # on a bare wall, noise makes false edges that hold it to about 5 cm
    assert drift(drive, messages, axis, **others).max() < 0.02  # at keyframes too, whose poses are the window's
    assert drift(drive, messages, axis, **others | {f"{kind}_factors": False}).max() > 0.05


def test_a_long_window_moves_a_gate_that_was_mapped_while_the_pose_drifted():
    """The first gate shows the drift only two seconds later, and in the end the rig has the second alone to go by."""
    drive = corridor({-5: [(0, 1.3), (4.2, 4.8)], 11: [(2.2, np.inf)]})
    # The second error undoes the first one's velocity, which the second gate would show at once.
    messages = misread(misread(drive.messages(5.4), ALONG, 1.3, 1.7, 1.0), ALONG, 1.7, 2.1, -1.0)
    assert drift(drive, messages, ALONG)[-1] < 0.02
    assert drift(drive, messages, ALONG, window_keyframes=2)[-1] > 0.06


def test_marginalisation_remembers_a_doubt_for_longer_than_the_window():
    drive = corridor({-5: [(0, 1.3), (3.4, np.inf)]})
    messages = misread(drive.messages(4.2), ALONG, 1.3, 2.0)
    assert drift(drive, messages, ALONG, window_keyframes=2)[-1] < 0.02
    assert drift(drive, messages, ALONG, window_keyframes=2, marginalise=False)[-1] > 0.1


@pytest.fixture(scope="module")
def yard():
    drive = drive_past(*poles(), ((0, 8), (20, 1)), ((12, 0), (1, 10)))
    return drive, list(drive.messages(2.8))


def window_after(yard, **settings):
    return tracked(*yard, **settings).odometry._estimator


def height_information(keyframe):
    return keyframe.linear_system()[0].diagonal()[-12:][5]


@pytest.mark.parametrize("relinearise", [True, False])
def test_relinearisation_undoes_a_keyframes_wrong_matches(yard, relinearise):
    window = window_after(yard, relinearise=relinearise)
    keyframe, older = window.keyframes[1], window.keyframes[:1]
    right, information = keyframe.poses, height_information(keyframe)
    keyframe.correct(np.pad([0, 0, 0.03, 0.2, 0.2, 0.1], (0, s.SIZE - 6)))
    keyframe.set_factors(window._map.match_again([older[0].poses, keyframe.poses], EXACT), older)
    keyframe.linearise(EXACT)
    window.smooth(EXACT)
    assert (np.abs(keyframe.poses - right).max() < 0.0005) == relinearise
    assert (height_information(keyframe) > information / 2) == relinearise


def test_a_keyframes_residuals_follow_its_hosts_as_its_jacobians_say(yard):
    """Gauss-Newton's H is the derivative of b, but for the residuals' own size and their robust weights."""
    keyframe = window_after(yard).keyframes[-1]
    wide = SearchWidth(1.0, 0.0, rematch=False)  # so that the weights stay

    def gradient(moved, error):
        copy = deepcopy(keyframe)
        [*copy.hosts, copy][moved].correct(error)
        copy.linearise(wide)
        return copy.linear_system()[1]

    keyframe.linearise(wide)
    hessian = keyframe.linear_system()[0]
    error = 1e-3 * np.pad([0.1, -0.2, 0.3, 1, 2, -1, 10, -5, 8], (0, s.SIZE - 9))
    for moved, each in enumerate([*keyframe.hosts, keyframe]):
        expected = hessian[:, 12 * moved : 12 * moved + 12] @ each.jacobian @ error
        found = (gradient(moved, error) - gradient(moved, -error)) / 2
        assert np.linalg.norm(found - expected) < 0.05 * np.linalg.norm(expected)


def test_the_step_is_least_squares_and_marginalisation_loses_nothing(yard):
    """With a map of plain planes no keyframe is another's host, so that marginalisation is exact."""
    window = window_after(yard, features="planes")
    prior, keyframes = window._prior, window.keyframes
    for keyframe in keyframes:
        keyframe.correct(np.pad([0, 0, 0, 0.05, -0.05, 0.05, 0.1, 0.1, -0.1], (0, s.SIZE - 9)))
    step = solve(prior, keyframes, keyframes)

    # The errors are a linear function of the prior's and each IMU factor's noise, which are solved for in unit sigmas.
    factors = [b.imu.linearised_at(a.state) for a, b in pairwise(keyframes)]
    spectra = map(np.linalg.eigh, [prior.covariance, *(factor.noise for factor in factors)])
    roots = np.split(block_diag(*(axes * np.sqrt(values.clip(0)) for values, axes in spectra)), len(keyframes))
    means, by_noise = [difference(prior.state, keyframes[0].state)], [roots[0]]
    for factor, keyframe, root in zip(factors, keyframes[1:], roots[1:], strict=True):
        means.append(factor.jacobian @ means[-1] + difference(factor.predicted, keyframe.state))
        by_noise.append(factor.jacobian @ by_noise[-1] + root)
    information, gradient = np.eye(s.SIZE * len(keyframes)), 0
    for keyframe, mean, root in zip(keyframes, means, by_noise, strict=True):
        (own_hessian, own_gradient), rows = keyframe.linear_system(), keyframe.jacobian @ root
        information += rows.T @ own_hessian @ rows
        gradient += rows.T @ (own_gradient + own_hessian @ keyframe.jacobian @ mean)
    assert np.allclose(step.errors, means - by_noise @ np.linalg.solve(information, gradient), atol=1e-8)
    assert np.allclose(step.covariance, by_noise[-1] @ np.linalg.solve(information, by_noise[-1].T), atol=1e-10)

    shorter = solve(marginalised(prior, *keyframes[:2]), keyframes[1:], keyframes[1:])
    assert np.allclose(shorter.errors, step.errors[1:], atol=2e-4)  # gravity's length is kept to first order only
    assert np.allclose(shorter.covariance, step.covariance, atol=1e-10)


def test_preintegration_predicts_as_integrating_again_does():
    times, rng = np.linspace(0, 0.1, 11), np.random.default_rng(0)
    readings = [rng.normal((1, 0, 9.8), 0.3, (11, 3)), rng.normal((0.1, -0.2, 0.5), 0.03, (11, 3))]
    imu = ImuInterval(times=times, forces=readings[0], rates=readings[1])
    first = s.State(rotation=rotation_exp(np.array([0.3, -0.2, 1])), position=np.ones(3), velocity=[3.0, 1, 0])
    start = s.Belief.of(first, np.full(s.SIZE, 0.01))

    def integrated(belief):
        for _ in range(3):
            belief = s.Belief(*predict(belief, imu, 0.1, 0.1, AdaptiveNoise())[:2])
        return belief

    summary = Preintegration.starting_at(start)
    for _ in range(3):
        summary = summary.extended(imu, 0.1, AdaptiveNoise())
    factor = summary.linearised_at(first)
    covariance = factor.jacobian @ start.covariance @ factor.jacobian.T + factor.noise
    assert np.allclose(covariance, integrated(start).covariance, rtol=1e-6, atol=1e-14)

    elsewhere = first.corrected(np.concatenate([rng.normal(0, 1, 9), rng.normal(0, 0.003, s.SIZE - 9)]))
    factor = summary.linearised_at(elsewhere)
    assert np.abs(difference(factor.predicted, integrated(start._replace(state=elsewhere)).state)).max() < 1e-4
    for step in 1e-6 * np.eye(s.SIZE):
        moved = elsewhere.corrected(step)
        found = difference(
            integrated(start._replace(state=moved)).state, integrated(start._replace(state=elsewhere)).state
        )
        assert np.allclose(found, factor.jacobian @ difference(moved, elsewhere), atol=2e-8)


def test_the_filter_goes_on_from_the_windows_map_when_the_imu_stops(yard):
    drive, messages = yard
    messages = [each for each in messages if not (isinstance(each, Imu) and each.stamps[0] > EPOCH + 2e9)]
    track = tracked(drive, messages)
    assert (len(track.poses), set(track.tracking)) == (len(scans_of(messages)), {"good"})
    assert track.ate < 0.02
    assert not track.odometry._estimator.keyframes
    assert not track.odometry._map._window

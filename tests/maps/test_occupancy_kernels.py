"""Each kernel of the occupancy grid agrees with plain NumPy."""

import numpy as np
import pytest
from scipy import ndimage

from loopline_maps.occupancy.cells import dilated
from loopline_maps.occupancy.kernels.beams import count_drops, mark_misses
from loopline_maps.occupancy.kernels.steps import find_steps
from loopline_maps.occupancy.kernels.surface import fit_planes, grow, sort_by_cell
from loopline_maps.occupancy.kernels.thresholds import BEAMS, GROWTH, STEPS

SIDE = 16
ROWS, COLUMNS = np.mgrid[:SIDE, :SIDE]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def terrace(x, y):
    return 0.02 * x - 0.01 * y + 0.14 * (x + 0.3 * y > 11)


def sampled_terrace(rng):
    x, y = COLUMNS + rng.random(ROWS.shape), ROWS + rng.random(ROWS.shape)
    samples = np.dstack([x, y, terrace(x, y) + rng.normal(0, 0.01, x.shape)])
    samples[rng.random(x.shape) < 0.2] = np.nan
    return samples


def plane_through(ground, row, column, z, rise):
    distances = np.maximum(np.abs(ROWS - row), np.abs(COLUMNS - column))
    is_used = (distances <= GROWTH.window) & (np.abs(ground[..., 2] - z) <= rise * np.maximum(distances, 1))
    if not is_used.any():
        return np.array([z, 0, 0, 0])
    weights = np.exp(-((ROWS - row) ** 2 + (COLUMNS - column) ** 2) / (2 * GROWTH.sigma**2))[is_used]
    design = np.column_stack([np.ones(len(weights)), ground[is_used, :2] - (column + 0.5, row + 0.5)])
    normal = (design.T * weights) @ design + np.diag([0, 1, 1]) * GROWTH.ridge * weights.sum()
    return np.append(np.linalg.solve(normal, (design.T * weights) @ ground[is_used, 2]), weights.sum())


def test_planes(rng):
    ground, heights = sampled_terrace(rng).astype(np.float32), terrace(COLUMNS, ROWS).astype(np.float32)
    expected = [plane_through(ground, *cell, heights[cell], 0.06) for cell in np.ndindex(SIDE, SIDE)]
    assert np.allclose(fit_planes(ground, heights, 0.06).reshape(-1, 4), expected, atol=1e-4)


def test_sorting_and_growth(rng):
    x, y = rng.uniform(0, SIDE, (2, 700))
    z = terrace(x, y) + rng.normal(0, 0.01, 700) + (rng.random(700) < 0.1) * rng.random(700)
    runs = np.where(rng.random((700, 1)) < 0.2, rng.normal(0, 50, (700, 2)), np.nan)
    unsorted = np.column_stack([x, y, z, rng.uniform(1, 5, 700), runs]).astype(np.float32)
    points, starts = sort_by_cell(unsorted, SIDE)
    cells = unsorted[:, 1].astype(int) * SIDE + unsorted[:, 0].astype(int)
    assert np.array_equal(points, unsorted[np.argsort(cells, kind="stable")], equal_nan=True)
    assert np.array_equal(starts, np.searchsorted(np.sort(cells), np.arange(SIDE**2 + 1)))

    seeds, is_wanted = np.full((SIDE, SIDE), np.nan, np.float32), ROWS < SIDE - 2
    seeds[2, 2] = terrace(2.5, 2.5)
    ground, heights = np.full((SIDE, SIDE, 3), np.nan), np.full((SIDE, SIDE), np.nan)
    costs, guesses = np.where(np.isnan(seeds), np.inf, 0), np.dstack([seeds, 0 * seeds]).astype(float)
    ground[2, 2] = 2.5, 2.5, seeds[2, 2]
    while np.isfinite((waiting := np.where(np.isnan(heights), costs, np.inf)).min()):
        row, column = cell = np.unravel_index(flat := waiting.argmin(), waiting.shape)
        plane, slack = plane_through(ground, row, column, guesses[cell][0], 0.2), guesses[cell][1]
        own = points[starts[flat] : starts[flat + 1]]
        weights = np.where(own[:, 4:] @ plane[1:3] < 1, 0, own[:, 3])
        beyond = np.abs(own[:, 2] - plane[0] - (own[:, :2] - (column + 0.5, row + 0.5)) @ plane[1:3]) - 0.08 - slack
        on, clutter = weights * (beyond <= 0), weights[(beyond > 0) & (beyond <= GROWTH.clutter_band)]
        if clutter.sum() < GROWTH.most_clutter * on.sum():
            ground[cell] = np.average(own[:, :3], axis=0, weights=on)
        is_ground = not np.isnan(ground[cell][2])
        heights[cell] = ground[cell][2] if is_ground else plane[0]
        distances = np.hypot(ROWS - row, COLUMNS - column)
        onward = costs[cell] + np.ceil(2 * distances) / 2 * (1 if is_ground else GROWTH.detour)
        is_better = (distances < 2) & is_wanted & (onward < costs) & np.isnan(heights)
        costs[is_better] = onward[is_better]
        guesses[is_better] = heights[cell], 0 if is_ground else min(slack + GROWTH.slack, GROWTH.most_slack)
    for found, expected in zip(grow(seeds, is_wanted, points, starts, 0.08, 0.2), (ground, heights), strict=True):
        assert np.allclose(found, expected, atol=2e-3, equal_nan=True)


def test_steps(rng):
    levels, expected = sampled_terrace(rng), np.zeros((SIDE, SIDE), bool)
    for row, column in np.ndindex(SIDE, SIDE):
        samples = levels.reshape(-1, 3) - (column + 0.5, row + 0.5, 0)
        samples = samples[np.hypot(*samples[:, :2].T) < STEPS.window]
        for angle in np.arange(STEPS.directions) * np.pi / STEPS.directions:
            across = samples[:, :2] @ (np.cos(angle), np.sin(angle))
            if min((across >= STEPS.edge).sum(), (across <= -STEPS.edge).sum()) >= STEPS.fewest_samples:
                is_used = np.abs(across) >= STEPS.edge
                design, z = np.column_stack([across > 0, across < np.inf, samples[:, :2]])[is_used], samples[is_used, 2]
                covariance = np.linalg.inv(design.T @ design + np.diag([0, 0, 1, 1]) * STEPS.ridge)
                fit = covariance @ design.T @ z
                rms = np.sqrt((z @ z - fit @ design.T @ z) / (len(z) - 4))
                sigma = max(rms, STEPS.least_noise) * np.sqrt(covariance[0, 0])
                expected[row, column] |= abs(fit[0]) > max(0.08 + STEPS.sigmas * sigma, STEPS.sharpness * rms)
    assert 8 < expected.sum() < 50
    assert np.array_equal(find_steps(levels, ROWS > 0, 0.08), expected & (ROWS > 0))


def beams(rng):
    """A sensor outside the grid, the ends of its beams, and a floor with holes."""
    floor = np.where(rng.random((40, 50)) < 0.1, np.nan, rng.normal(0, 0.02, (40, 50))).astype(np.float32)
    ends = np.ascontiguousarray(rng.uniform((-20, -20, -1), (70, 60, 1.5), (300, 3)).T, np.float32)
    return np.array([-3.3, 12.7, 0.6], np.float32), ends, floor


def samples_along(sensor, end, length, floor):
    """Returns the rows, the columns and the heights above the floor of a beam's samples that are on the grid."""
    x, y, z = (sensor + np.arange(1, int(length) + 1)[:, None] * (end - sensor) / np.hypot(*(end - sensor)[:2])).T
    is_on = (x >= 0) & (x < floor.shape[1]) & (y >= 0) & (y < floor.shape[0])
    rows, columns = y[is_on].astype(int), x[is_on].astype(int)
    return rows, columns, z[is_on] - floor[rows, columns]


def test_misses(rng):
    sensor, ends, floor = beams(rng)
    lengths = np.hypot(*(ends[:2] - sensor[:2, None])) - 3
    slots = np.where(rng.random(floor.shape) < 0.5, np.arange(floor.size).reshape(floor.shape), -1).astype(np.int32)
    means = np.where(rng.random((floor.size, 12)) < 0.5, (np.arange(12) + rng.random((floor.size, 12))) / 10, np.nan)
    is_missed, was_missed = np.zeros((2, *means.shape), bool)
    is_open, was_open = np.zeros((2, *floor.shape), bool)
    for end, length in zip(ends.T, lengths, strict=True):
        for row, column, height in zip(*samples_along(sensor, end, length, floor), strict=True):
            was_open[row, column] |= 0.3 < height < 0.8
            if (slot := slots[row, column]) >= 0:
                depths = (means[slot] - height) * np.sign(sensor[2] - end[2])
                was_missed[slot] |= (depths > BEAMS.least_depth) & (depths < BEAMS.most_depth)
    mark_misses(sensor, ends, lengths, floor, (slots, means.astype(np.float32), 0.1), (0.3, 0.8), is_missed, is_open)
    assert was_missed.sum() > 500
    assert np.array_equal(is_missed, was_missed) and np.array_equal(is_open, was_open)


def test_drops(rng):
    sensor, ends, floor = beams(rng)
    drops, expected = np.zeros((2, *floor.shape), np.int32)
    for end in ends.T:
        rows, columns, heights = samples_along(sensor, end, np.hypot(*(end - sensor)[:2]), floor)
        if len(deep := np.flatnonzero((heights < -0.1) & (np.cumsum(heights >= 0) > 0))):
            first = np.flatnonzero(heights[: deep[0]] >= 0)[-1] + 1
            np.add.at(expected, (rows[first:][: BEAMS.drop_cells], columns[first:][: BEAMS.drop_cells]), 1)
    count_drops(sensor, ends, floor, 0.1, drops)
    assert expected.sum() > 200
    assert np.array_equal(drops, expected)


@pytest.mark.parametrize("radius", [0, 1.5, 3, 5.2])
def test_dilation(rng, radius):
    is_marked = rng.random((40, 50)) < 0.01
    assert np.array_equal(dilated(is_marked, radius), ndimage.distance_transform_edt(~is_marked) <= radius)

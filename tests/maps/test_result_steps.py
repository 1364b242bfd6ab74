"""The quick steps by which a result is written agree with plain ones."""

import io

import numpy as np
from PIL import Image

from loopline_maps.encodings import colour_heights, heights_to_png, one_per_voxel, to_rows
from loopline_maps.exports.assembly import Block
from loopline_maps.map_points import Points, joined
from loopline_maps.tiles.maker import within
from loopline_shared.geometry.se3 import make_pose, rotation_exp, transform
from loopline_shared.judging.cloud_samples import CloudSamples, sample_of
from loopline_shared.judging.thresholds import MAP_CHECKS
from loopline_shared.judging.window_cells import sum_cells
from loopline_shared.messages import Cloud
from loopline_shared.pointcloud.cell_planes import cell_means, cells_of, fit_cell_planes
from loopline_shared.pointcloud.vertical import patch_size


def test_a_block_keeps_the_first_point_in_each_of_its_voxels():
    rng, corner = np.random.default_rng(0), np.array([1e5, -8.0, 0.0])
    parts = [
        Points(rng.uniform(-10, 10, (3, count)).astype(np.float32), *rng.random((2, count), np.float32))
        for count in (10, 0, 300, 50_000, 50_000)
    ]
    block = Block(corner, 8.0, 0.5)
    rows = np.concatenate([block.add(parts[:4]), block.add(parts[4:])])
    plain = to_rows(one_per_voxel(within(joined(parts), 8.0), 0.5), corner)
    assert 5000 < len(plain) < 10_240
    assert sorted(rows.tolist()) == sorted(plain.tolist())


def test_a_windows_sums_are_those_of_its_points():
    rng = np.random.default_rng(1)
    clouds = [rng.normal(0, 3, (count, 3)).astype(np.float32) for count in (3000, 0, 1, 2000)]
    poses = np.array([make_pose(rotation_exp(rng.normal(size=3)), rng.normal(size=3) + 5e4) for _ in clouds])
    owners = np.repeat(np.arange(4), [len(cloud) for cloud in clouds])
    points, origins = np.concatenate(list(map(transform, poses, clouds))), poses[owners, :3, 3]
    window = sum_cells(clouds, poses, fewest_points=4)
    assert np.isclose(window.size, patch_size(points, origins))
    cells = cells_of(points, window.size)
    planes = fit_cell_planes(points, cells)
    is_fitted = planes.counts >= 4
    assert np.array_equal(window.planes.counts, planes.counts) and is_fitted.sum() > 20
    assert np.allclose(window.planes.variances, planes.variances * is_fitted[:, None])
    assert np.allclose(np.abs(np.sum(window.planes.axes * planes.axes, axis=1))[is_fitted], 1)
    assert np.allclose(window.rays, cell_means(points - origins, cells))
    keys, parts = np.unique(cells * 4 + owners, return_inverse=True)
    own = fit_cell_planes(points, parts)
    assert np.array_equal(window.parts.cells, keys // 4) and np.array_equal(window.parts.counts, own.counts)
    assert np.allclose(window.parts.offsets, own.centres - planes.centres[keys // 4])
    assert np.allclose(np.linalg.eigvalsh(window.parts.scatters), own.variances * own.counts[:, None])
    assert np.allclose(window.parts.ranges, np.bincount(parts, np.linalg.norm(points - origins, axis=1)) / own.counts)


def test_a_cloud_that_was_read_whole_is_not_read_again_to_be_judged():
    count, asked = 2 * MAP_CHECKS.points_per_keyframe - 1, []
    cloud = Cloud(np.arange(3.0 * count).reshape(-1, 3), np.zeros(count))

    def fetch(nodes):
        asked.extend(nodes)
        return [cloud if node else None for node in nodes]

    clouds = CloudSamples(fetch)
    assert clouds.whole([0, 1])[1] is cloud
    missing, *samples = clouds.sampled([0, 1, 2])
    assert missing is None and asked == [0, 1, 2]
    assert all(np.array_equal(sample_of(each).points, cloud.points[::2]) for each in samples)


def test_the_palette_has_the_colours_of_the_tiles():
    heights = np.append(np.linspace(-30, 40, 999), -np.inf).reshape(25, 40).astype(np.float32)
    shown = np.asarray(Image.open(io.BytesIO(heights_to_png(heights))).convert("RGBA"), int)
    assert np.abs(shown - colour_heights(heights)).max() <= 3 and shown[-1, -1, 3] == 0

"""Checks SE(3), time and geodesy against SciPy and known values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from loopline_ingest.folders.files import parse_time
from loopline_shared.geometry import se3 as g
from loopline_shared.geometry.geodesy import to_geodetic, to_local
from loopline_shared.geometry.time import format_seconds
from loopline_shared.messages import Georeference
from loopline_shared.relocalization.drift import pose_error

vectors = st.tuples(*[st.floats(-4, 4)] * 3).map(np.array)
directions = vectors.filter(lambda vector: np.linalg.norm(vector) > 1e-3)
poses = st.builds(lambda rotation, translation: g.make_pose(g.rotation_exp(rotation), translation), vectors, vectors)


@given(vectors)
def test_exp_and_quaternion_match_scipy(vector):
    rotation, theirs = g.rotation_exp(vector), Rotation.from_rotvec(vector)
    assert np.allclose(rotation, theirs.as_matrix())
    assert abs(g.to_quaternion(rotation) @ theirs.as_quat()) == pytest.approx(1)
    assert np.allclose(g.to_quaternion(rotation), g.to_quaternion(rotation[None])[0])


@given(directions, st.sampled_from([0, 1e-9, 0.3, 3.0, np.pi - 1e-9, np.pi]))
def test_log_inverts_exp_up_to_180_degrees(axis, angle):
    rotation = g.rotation_exp(axis / np.linalg.norm(axis) * angle)
    assert np.allclose(g.rotation_exp(g.rotation_log(rotation)), rotation)
    assert np.linalg.norm(g.rotation_log(rotation)) == pytest.approx(angle, abs=1e-7)


@given(poses, poses)
def test_inverse_rows_and_separation(a, b):
    assert np.allclose(g.invert(a) @ a, np.eye(4))
    assert np.allclose([g.from_row(row) for row in g.to_row(np.array([a, b]))], [a, b])
    angle = Rotation.from_matrix(a[:3, :3].T @ b[:3, :3]).magnitude()
    assert g.separation(a, b) == pytest.approx((np.linalg.norm(a[:3, 3] - b[:3, 3]), angle), abs=1e-6)


@given(poses, vectors, vectors)
def test_adjoint_carries_a_small_motion(pose, rotation, translation):
    motion = g.make_pose(g.rotation_exp(rotation * 1e-6), translation * 1e-6)
    carried = pose_error(np.eye(4), pose @ motion @ g.invert(pose)) * 1e6
    assert np.allclose(carried, g.adjoint(pose) @ np.append(rotation, translation), atol=1e-3)


@given(directions, directions, st.booleans())
def test_rotation_between_also_for_opposites(source, target, opposite):
    target = -source if opposite else target
    rotated = g.rotation_between(source, target) @ source
    assert np.allclose(rotated / np.linalg.norm(source), target / np.linalg.norm(target), atol=1e-6)


@given(st.integers(-(2**62), 2**62))
def test_times_survive_text_to_the_nanosecond(stamp):
    assert parse_time(format_seconds(stamp)) * 10**9 == stamp


def test_a_degree_of_latitude_has_its_known_length():
    origin = Georeference(latitude=45.0, longitude=7.0, altitude=0.0)
    north = to_local(origin, 45.001, 7.0, 0.0)
    assert north == pytest.approx([0, 111.132, 0], abs=0.002)
    assert to_geodetic(origin, north) == pytest.approx([7.0, 45.001, 0.0], abs=1e-7)

"""Implements SO(3) and SE(3) on plain arrays.

A rotation is (3, 3) and a pose is (4, 4), in metres. `a_from_b` maps coordinates in frame b to frame a. A rotation
vector is (3,), in radians, and a tangent vector puts rotation before translation.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from loopline_shared.arrays import Array

UP = np.array([0.0, 0.0, 1.0])
GRAVITY = 9.80665  # m/s^2
_IDENTITY = np.eye(4)


def skew(vector: Array) -> Array:
    """Returns the (3, 3) matrix of the cross product with `vector`, (3,)."""
    x, y, z = vector.tolist()
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def rotation_exp(vector: Array) -> Array:
    """Returns the rotation of a rotation vector, by Rodrigues' formula."""
    x, y, z = vector.tolist()  # plain floats are several times faster at this size
    angle = math.hypot(x, y, z) + 1e-30
    a, b = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
    return np.array(
        [
            [1 - b * (y * y + z * z), b * x * y - a * z, b * x * z + a * y],
            [b * x * y + a * z, 1 - b * (x * x + z * z), b * y * z - a * x],
            [b * x * z - a * y, b * y * z + a * x, 1 - b * (x * x + y * y)],
        ]
    )


def rotation_log(rotation: Array) -> Array:
    """Returns the rotation vector of a rotation. Its length is at most pi."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = rotation.tolist()
    x, y, z, w = zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz  # an unnormalized quaternion
    if w < 0.5:  # its length nears zero towards 180 degrees, and precision goes with it
        x, y, z, w = to_quaternion(rotation).tolist()
    sine = math.hypot(x, y, z) + 1e-300
    return np.array([x, y, z]) * (2 * math.atan2(sine, w) / sine)


def to_quaternion(rotation: Array) -> Array:
    """Converts (..., 3, 3) rotations to (..., 4) unit quaternions, as xyzw with w >= 0."""
    r = rotation if rotation.ndim == 2 else np.moveaxis(rotation, (-2, -1), (0, 1))
    xy, xz, yz = r[0, 1] + r[1, 0], r[0, 2] + r[2, 0], r[1, 2] + r[2, 1]
    xw, yw, zw = r[2, 1] - r[1, 2], r[0, 2] - r[2, 0], r[1, 0] - r[0, 1]
    trace = r[0, 0] + r[1, 1] + r[2, 2]
    xx, yy, zz = (1 + 2 * r[i, i] - trace for i in range(3))
    outer = np.array([[xx, xy, xz, xw], [xy, yy, yz, yw], [xz, yz, zz, zw], [xw, yw, zw, 1 + trace]])
    # Every row of 4 q q^T is parallel to q; the longest is the best conditioned.
    if rotation.ndim == 2:  # the same with fewer calls, for each pose that the gateway serves
        row = outer[outer.diagonal().argmax()]
        return row / (math.hypot(*row) * (-1 if row[3] < 0 else 1))
    longest = np.argmax([xx, yy, zz, 1 + trace], axis=0)
    row = np.moveaxis(np.take_along_axis(outer, np.asarray(longest)[None, None], axis=0)[0], 0, -1)
    return row / np.linalg.norm(row, axis=-1, keepdims=True) * np.where(row[..., 3:] < 0, -1.0, 1.0)


def from_quaternion(xyzw: ArrayLike) -> Array:
    """Converts a (4,) quaternion of any length but zero to a rotation."""
    quaternion = np.asarray(xyzw, float)
    length = np.linalg.norm(quaternion)
    if not 1e-6 < length < np.inf:
        raise ValueError(f"{quaternion.tolist()} is not a rotation")
    axis = skew(quaternion[:3] / length)
    return np.eye(3) + 2 * quaternion[3] / length * axis + 2 * axis @ axis


def nearest_rotation(matrix: Array) -> Array:
    """Returns the rotation closest to each of (..., 3, 3) matrices."""
    left, _, right = np.linalg.svd(matrix)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    return left @ right


def rotation_between(source: Array, target: Array) -> Array:
    """Returns the smallest rotation that takes one (3,) direction to another."""
    axis = np.cross(source, target)
    angle = math.atan2(math.hypot(*axis), source @ target)
    if math.hypot(*axis) < 1e-12:
        axis = np.cross(source, np.eye(3)[np.argmin(np.abs(source))])
    return rotation_exp(axis / math.hypot(*axis) * angle)


def make_pose(rotation: ArrayLike | None = None, translation: ArrayLike = (0.0, 0.0, 0.0)) -> Array:
    """Builds a pose from a rotation, by default the identity, and a (3,) translation."""
    pose = _IDENTITY.copy()
    if rotation is not None:
        pose[:3, :3] = rotation
    pose[:3, 3] = translation
    return pose


def invert(pose: Array) -> Array:
    """Returns b_from_a for a_from_b."""
    return make_pose(pose[:3, :3].T, -pose[:3, 3] @ pose[:3, :3])


def invert_each(poses: Array) -> Array:
    """Returns b_from_a for each of (N, 4, 4) a_from_b."""
    inverses = poses.copy()
    inverses[:, :3, :3] = poses[:, :3, :3].transpose(0, 2, 1)
    inverses[:, :3, 3] = -np.einsum("nij,ni->nj", poses[:, :3, :3], poses[:, :3, 3])
    return inverses


def blend(first: Array, second: Array, shares: Array) -> Array:
    """Returns the poses that lie `shares` (N,) of the way from `first` to `second`, each (N, 4, 4) and near."""
    poses = first + (second - first) * shares[:, None, None]
    poses[:, :3, :3] = nearest_rotation(poses[:, :3, :3])
    return poses


def transform(pose: Array, points: Array) -> Array:
    """Applies a_from_b to points in frame b, (N, 3) or (3,)."""
    return points @ pose[:3, :3].T + pose[:3, 3]


def adjoint(a_from_b: Array) -> Array:
    """Returns the (6, 6) matrix that maps a tangent vector in frame b to frame a."""
    result = np.zeros((6, 6))
    result[:3, :3] = result[3:, 3:] = a_from_b[:3, :3]
    result[3:, :3] = skew(a_from_b[:3, 3]) @ a_from_b[:3, :3]
    return result


def separation(a: Array, b: Array) -> tuple[float, float]:
    """Returns the distance in metres and the angle in radians between two poses."""
    (xx, xy, xz, x), (yx, yy, yz, y), (zx, zy, zz, z) = (a[:3] - b[:3]).tolist()
    chord = math.hypot(xx, xy, xz, yx, yy, yz, zx, zy, zz) / math.sqrt(8)
    return math.hypot(x, y, z), 2 * math.asin(min(chord, 1.0))


def to_row(pose: Array) -> Array:
    """Converts (..., 4, 4) poses to (..., 7) rows of x, y, z, qx, qy, qz, qw."""
    return np.concatenate([pose[..., :3, 3], to_quaternion(pose[..., :3, :3])], axis=-1)


def from_row(row: ArrayLike) -> Array:
    """Converts a (7,) row of x, y, z, qx, qy, qz, qw to a pose."""
    values = np.asarray(row, float)
    return make_pose(from_quaternion(values[3:]), values[:3])


def from_rows(rows: Array) -> Array:
    """Converts (N, 7) rows of x, y, z, qx, qy, qz, qw to (N, 4, 4) poses."""
    x, y, z, w = (rows[:, 3:] / np.linalg.norm(rows[:, 3:].astype(float), axis=1, keepdims=True)).T
    zero = np.zeros(len(rows))
    axes = np.stack([zero, -z, y, z, zero, -x, -y, x, zero], axis=1).reshape(-1, 3, 3)
    poses = np.tile(_IDENTITY, (len(rows), 1, 1))
    poses[:, :3, :3] += 2 * w[:, None, None] * axes + 2 * axes @ axes
    poses[:, :3, 3] = rows[:, :3]
    return poses


def fit_rigidly(old: Array, new: Array) -> Array:
    """Returns old_from_new, by least squares on the same points in two frames, each (N, 3)."""
    rotation = nearest_rotation((old - old.mean(axis=0)).T @ (new - new.mean(axis=0)))
    return make_pose(rotation, old.mean(axis=0) - rotation @ new.mean(axis=0))

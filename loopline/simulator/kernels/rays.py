"""Casts fans of rays at boxes."""

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple, dot
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import triple

_CENTRE, _HALF_SIZE, _AXES = 0, 3, 6  # as in world.py


@leaf
def _enter(boxes: Array, box: int, offset: Triple, ray: Triple) -> tuple[float, float]:
    """Returns the range at which a ray enters a box, or infinity, and the cosine of its incidence.

    `offset` runs from the ray's origin to the box's centre. The frame and `boxes` are as in `cast`.
    """
    near, far, cosine = 0.0, np.inf, 0.0
    for axis in range(3):
        direction = triple(boxes, box, _AXES + 3 * axis)
        speed, gap, half = dot(direction, ray) + 1e-12, dot(direction, offset), boxes[box, _HALF_SIZE + axis]
        first, second = (gap - half) / speed, (gap + half) / speed
        if min(first, second) > near:
            near, cosine = min(first, second), abs(speed)
        far = min(far, max(first, second))
    return (near if 0 < near <= far else np.inf), cosine


@kernel
def cast(boxes: Array, origins: Array, rays: Array, fan_normals: Array) -> tuple[Array, Array, Array]:
    """Returns each ray's range, box and cosine of incidence, as fans x beams.

    `boxes` are the rows of `World.at`. `rays` (fans x beams x 3) are unit vectors. Each fan starts at its row of
    `origins` (fans x 3, metres) and lies in the plane of its row of `fan_normals` (fans x 3). All use world axes.
    """
    ranges, cosines = np.full(rays.shape[:2], np.inf), np.zeros(rays.shape[:2])
    hit_boxes = np.zeros(rays.shape[:2], np.int64)
    for fan in range(len(rays)):
        origin, normal = triple(origins, fan, 0), triple(fan_normals, fan, 0)
        for box in range(len(boxes)):
            centre, half = triple(boxes, box, _CENTRE), triple(boxes, box, _HALF_SIZE)
            offset = (centre[0] - origin[0], centre[1] - origin[1], centre[2] - origin[2])
            if dot(offset, normal) ** 2 > dot(half, half):
                continue
            for beam in range(rays.shape[1]):
                distance, cosine = _enter(
                    boxes, box, offset, (rays[fan, beam, 0], rays[fan, beam, 1], rays[fan, beam, 2])
                )
                if distance < ranges[fan, beam]:
                    ranges[fan, beam], hit_boxes[fan, beam], cosines[fan, beam] = distance, box, cosine
    return ranges, hit_boxes, cosines

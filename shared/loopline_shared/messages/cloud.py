"""Quantises and compresses a keyframe's cloud for transport and storage."""

from typing import Annotated, NamedTuple, Self

import numpy as np
import zstandard
from pydantic import Field

from loopline_shared.arrays import Array, shaped
from loopline_shared.messages.wire import Message, WireError

_FINEST_STEP = 0.005  # metres: rounding then adds a tenth of a good LiDAR's noise
_MOST_STEPS = 32000  # from the origin, so that a coordinate fits in an int16
_BYTES_PER_POINT = 7


class Cloud(NamedTuple):
    """Holds a keyframe's deskewed points."""

    points: Array  # (N, 3) float32, metres, in the LiDAR frame
    intensity: Array  # (N,) float32, from 0 to 1


class PackedCloud(Message):
    """Holds a cloud as seven planes of bytes, compressed with Zstandard.

    The planes are the low and then the high bytes of the int16 differences in x, y and z, and then the intensity.
    """

    count: int = Field(ge=0, le=1_000_000)
    step: float = Field(gt=0, le=1)  # metres
    data: Annotated[Array, shaped(np.uint8, -1, finite=False)]

    @classmethod
    def of(cls, points: Array, intensity: Array) -> Self:
        """Packs arrays that are laid out as in Cloud."""
        step = max(_FINEST_STEP, float(np.abs(points).max(initial=0)) / _MOST_STEPS)
        grid = np.rint(points.T / step).astype("<i2", order="C")
        grid[:, 1:] -= grid[:, :-1].copy()  # wraps, and unpacking wraps back
        planes = np.empty((_BYTES_PER_POINT, len(points)), np.uint8)
        planes[:3], planes[3:6], planes[6] = grid, grid >> 8, np.rint(intensity * 255)
        data = zstandard.compress(planes.data, 1)
        return cls(count=len(points), step=step, data=np.frombuffer(data, np.uint8))

    def unpack(self) -> Cloud:
        planes = self.planes()
        differences = planes[:3] | planes[3:6].astype(np.int32) << 8  # NumPy sums these faster than 16 bits
        grid = np.cumsum(differences, axis=1, dtype=np.int32).astype(np.int16)
        points = np.empty((self.count, 3), np.float32)
        for axis, steps in enumerate(grid):  # several times faster than to transpose
            np.multiply(steps, np.float32(self.step), out=points[:, axis])
        return Cloud(points, planes[6] / np.float32(255))

    def planes(self) -> Array:
        """Returns the bytes, (7, N), or raises WireError. Any such bytes are a valid cloud."""
        try:
            if zstandard.frame_content_size(self.data.data) != self.count * _BYTES_PER_POINT:
                raise WireError(f"a packed cloud does not hold the {self.count} points that it claims")
            raw = zstandard.decompress(self.data.data)
        except zstandard.ZstdError as error:
            raise WireError(f"a packed cloud is damaged: {error}") from None
        return np.frombuffer(raw, np.uint8).reshape(_BYTES_PER_POINT, self.count)

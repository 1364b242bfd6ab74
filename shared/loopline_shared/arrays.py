"""Defines the array type, and the checks of dtype and shape that messages declare."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from pydantic import PlainValidator

Array = NDArray[Any]


def shaped(dtype: DTypeLike, *shape: int, finite: bool = True) -> PlainValidator:
    """Checks a field's shape (-1 is any length) and gives it the one layout that kernels are compiled for."""

    wanted = np.dtype(dtype)
    first_fixed = int(shape[:1] == (-1,))

    def check(value: Any) -> Array:
        array = value
        if not (type(value) is np.ndarray and value.dtype == wanted and value.flags.carray):
            try:
                array = np.require(value, dtype, ("C", "A", "W"))
            except (TypeError, OverflowError) as error:
                raise ValueError(f"expected an array of numbers: {error}") from None
        if array.ndim != len(shape) or (
            array.shape[first_fixed:] != shape[first_fixed:]
            and any(want not in (-1, got) for want, got in zip(shape, array.shape, strict=True))
        ):
            raise ValueError(f"expected shape {shape}, got {array.shape}")
        if finite and np.count_nonzero(np.isfinite(array)) < array.size:
            raise ValueError("expected finite values")
        return array

    return PlainValidator(check)


Vector = Annotated[Array, shaped(np.float64, 3)]
Plane = Annotated[Array, shaped(np.float64, 4)]  # n and d, where n.p + d is the height above it
Vectors = Annotated[Array, shaped(np.float64, -1, 3)]
Pose = Annotated[Array, shaped(np.float64, 4, 4)]
Poses = Annotated[Array, shaped(np.float64, -1, 4, 4)]
PoseMatrix = Annotated[Array, shaped(np.float64, 6, 6)]  # rotation then translation, in the pose's own frame
Stamps = Annotated[Array, shaped(np.int64, -1, finite=False)]
Integers = Stamps
Reals = Annotated[Array, shaped(np.float64, -1)]
Versions = Annotated[Array, shaped(np.int64, -1, 2, finite=False)]  # rows of a block's number and its version
Points = Annotated[Array, shaped(np.float32, -1, 3, finite=False)]
PerPoint = Annotated[Array, shaped(np.float32, -1, finite=False)]

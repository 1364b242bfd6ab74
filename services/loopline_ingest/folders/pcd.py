"""Reads a PCD file as a structured array."""

import struct
from pathlib import Path

import numpy as np
from pypcd4 import PointCloud

from loopline_shared.arrays import Array


def read_pcd(path: Path) -> Array:
    try:
        return np.atleast_1d(PointCloud.from_path(path).pc_data)
    except (ValueError, LookupError, RuntimeError, TypeError, struct.error) as error:
        raise ValueError(f"not a valid PCD file ({str(error).splitlines()[0]})") from None

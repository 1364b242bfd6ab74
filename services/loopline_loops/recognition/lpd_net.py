"""A compact LPD-Net: graph layers in feature space and in Cartesian space, then NetVLAD.

The network is written once, on the operations that NumPy and PyTorch share. Only training needs PyTorch.
"""

import io
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from loopline_loops.recognition.lpd_features import INPUTS, NEIGHBOURS, NetworkInput, network_input
from loopline_loops.recognition.thresholds import LPD_NET
from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError

SHIPPED = Path(__file__).with_name("lpd_net.npz")

# The architecture, which a file of weights must match.
_WIDTH = 24  # features of a point in each graph layer
_WIDE = 48  # features of a point that enter NetVLAD
_CLUSTERS = 24  # of NetVLAD
_LENGTH = 256  # of the descriptor
_ASSIGNMENT_GAIN = 8  # sharpens NetVLAD's soft assignment
SHAPES: dict[str, tuple[int, ...]] = {
    "input": (INPUTS, _WIDTH),
    "like": (_WIDTH, _WIDTH),
    "own": (_WIDTH, _WIDTH),
    "near": (_WIDTH, _WIDTH),
    "edge": (3, _WIDTH),
    "wide": (3 * _WIDTH, _WIDE),
    "cluster": (_WIDE, _CLUSTERS),
    "output": (_CLUSTERS * _WIDE, _LENGTH),
}
SHAPES |= {f"{name}_bias": shape[1:] for name, shape in SHAPES.items()} | {"centres_bias": (_CLUSTERS, _WIDE)}
_BYTES_PER_UNIT = 500.0


def embed(xp: Any, weights: Mapping[str, Any], batch: NetworkInput, lowest: Callable[[Any], Any]) -> Any:
    """Returns a unit vector for each of B places (B, 256). The arrays of `batch` have a leading axis of length B.

    `xp` is numpy or torch. `lowest` gives the indices of each row's NEIGHBOURS lowest values.
    """

    def layer(name: str, values: Any) -> Any:
        return values @ weights[name] + weights[f"{name}_bias"]

    def gathered(values: Any, indices: Any) -> Any:
        return values.reshape(-1, values.shape[2])[indices + values.shape[1] * xp.arange(len(values))[:, None, None]]

    def unit(values: Any) -> Any:
        return values / xp.sqrt((values * values).sum(axis=-1, keepdims=True) + 1e-8)

    first = layer("input", batch.inputs).clip(0)

    # The graph layers: in feature space, then in Cartesian space.
    similar = lowest((first * first).sum(axis=-1)[:, None] - 2 * first @ first.swapaxes(1, 2))
    second = (xp.amax(gathered(layer("like", first), similar), axis=2) + layer("own", first)).clip(0)
    third = xp.amax(gathered(layer("near", second), batch.neighbours) + layer("edge", batch.edges), axis=2).clip(0)
    points = unit(layer("wide", xp.concatenate([first, second, third], axis=-1)))

    # NetVLAD.
    shares = xp.exp((_ASSIGNMENT_GAIN * layer("cluster", points)).clip(-30, 30))
    shares = shares / shares.sum(axis=-1, keepdims=True)
    weighted_centres = shares.sum(axis=1)[:, :, None] * weights["centres_bias"]
    residuals = (shares.swapaxes(1, 2) @ points - weighted_centres) / points.shape[1]
    rooted = residuals / ((residuals * residuals).sum(axis=-1, keepdims=True) + 1e-6) ** 0.25
    return unit(layer("output", unit(rooted.reshape(len(points), -1))))


def read_weights(path: Path) -> dict[str, Array]:
    """Returns the arrays of a file of weights, which have the shapes of SHAPES."""
    try:
        with np.load(io.BytesIO(path.read_bytes())) as file:
            weights = {name: file[name].astype(np.float32) for name in file}
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"cannot read the weights in {path}: {getattr(error, 'strerror', None) or 'not an .npz file'}"
        ) from None
    if {name: each.shape for name, each in weights.items()} != SHAPES:
        raise InputError(f"{path} does not hold weights from `loopline train`")
    return weights


class LpdNet:
    """Recognises places by LPD-Net's vector, which is stored as an image of one row of bytes."""

    revision = 0
    most_distance = LPD_NET.most_distance

    def __init__(self, weights: str | None = None) -> None:
        path = Path(weights).expanduser() if weights else SHIPPED
        self._weights = read_weights(path)
        self.name = f"lpd-net-{zlib.crc32(path.read_bytes()):08x}"  # a map's descriptors only go with their weights

    def describe(self, submap: Submap) -> Array:
        batch = NetworkInput._make(each[None] for each in network_input(submap))
        vector = embed(np, self._weights, batch, lambda rows: np.argpartition(rows, NEIGHBOURS)[..., :NEIGHBOURS])
        return np.rint(vector * _BYTES_PER_UNIT + 128).clip(0, 255).astype(np.uint8)[None]

    def key(self, image: Array) -> Array:
        return (image[0].astype(np.float32) - 128) / _BYTES_PER_UNIT

    def distance(self, old: Array, new: Array) -> float:
        return float(np.linalg.norm(self.key(old) - self.key(new))) / 2

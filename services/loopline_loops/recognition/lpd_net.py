"""A compact LPD-Net: graph layers in feature space and in Cartesian space, then NetVLAD and harmonics.

The network is written once, on the operations that NumPy and PyTorch share. Only training needs PyTorch.
"""

import io
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from loopline_loops.recognition.lpd_features import (
    FIRST_INPUTS,
    INPUTS,
    NEIGHBOURS,
    NetworkInput,
    first_network_input,
    network_input,
)
from loopline_loops.recognition.thresholds import LPD_NET
from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError

SHIPPED = Path(__file__).with_name("lpd_net.npz")
_SHIPPED_NAME = "lpd-net-11af913d"  # what maps call the shipped weights, of whichever release

# The architecture, which a file of weights must match.
_WIDTH = 24  # features of a point in each graph layer
_WIDE = 48  # features of a point that enter NetVLAD
_CLUSTERS = 24  # of NetVLAD
_LENGTH = 256  # of the descriptor
_ASSIGNMENT_GAIN = 8  # sharpens NetVLAD's soft assignment
_HARMONICS = 6  # of the bearing, from the first
_AMPLITUDES = 64  # of each harmonic
_LIKE_STRIDE = 4  # only every so many points can be a neighbour in feature space, which makes training much cheaper
_BYTES_PER_UNIT = 500.0


def _layer_shapes(inputs: int, pooled: int) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {
        "input": (inputs, _WIDTH),
        "like": (_WIDTH, _WIDTH),
        "own": (_WIDTH, _WIDTH),
        "near": (_WIDTH, _WIDTH),
        "edge": (3, _WIDTH),
        "wide": (3 * _WIDTH, _WIDE),
        "cluster": (_WIDE, _CLUSTERS),
        "output": (pooled, _LENGTH),
    }
    return shapes | {f"{name}_bias": shape[1:] for name, shape in shapes.items()} | {"centres_bias": (_CLUSTERS, _WIDE)}


_POOLED = _CLUSTERS * _WIDE + _HARMONICS * _AMPLITUDES
SHAPES = _layer_shapes(INPUTS, _POOLED) | {
    "harmonics": (_WIDE + _CLUSTERS, _HARMONICS, 2 * _AMPLITUDES),  # the real parts, and then the imaginary ones
    "pooled_bias": (_POOLED,),
}
FIRST_SHAPES = _layer_shapes(FIRST_INPUTS, _CLUSTERS * _WIDE)  # users may have trained such weights


def embed(xp: Any, weights: Mapping[str, Any], batch: NetworkInput, lowest: Callable[[Any], Any]) -> Any:
    """Returns a unit vector for each of B places (B, 256). The arrays of `batch` have a leading axis of length B.

    `xp` is numpy or torch. `lowest` gives the indices of each row's NEIGHBOURS lowest values.
    """
    pooled = pool(xp, weights, batch, lowest) + weights.get("pooled_bias", 0)
    return _unit(xp, pooled @ weights["output"] + weights["output_bias"])


def pool(xp: Any, weights: Mapping[str, Any], batch: NetworkInput, lowest: Callable[[Any], Any]) -> Any:
    """Returns what the last layer of `embed` takes: the features of each place's points, summed in several ways."""

    def layer(name: str, values: Any) -> Any:
        return values @ weights[name] + weights[f"{name}_bias"]

    def gathered(values: Any, indices: Any) -> Any:
        rows = values.reshape(-1, values.shape[2])
        indices = indices + values.shape[1] * xp.arange(len(values))[:, None, None]
        return rows[indices] if xp is np else xp.embedding(rows, indices)  # whose gradient is far faster

    has_harmonics = "harmonics" in weights
    first = layer("input", batch.inputs).clip(0)

    # The graph layers: in feature space, then in Cartesian space.
    others = first[:, :: _LIKE_STRIDE if has_harmonics else 1]
    similar = lowest((others * others).sum(axis=-1)[:, None] - 2 * first @ others.swapaxes(1, 2))
    second = (xp.amax(gathered(layer("like", others), similar), axis=2) + layer("own", first)).clip(0)
    third = xp.amax(gathered(layer("near", second), batch.neighbours) + layer("edge", batch.edges), axis=2).clip(0)
    points = _unit(xp, layer("wide", xp.concatenate([first, second, third], axis=-1)))

    # NetVLAD.
    shares = xp.exp((_ASSIGNMENT_GAIN * layer("cluster", points)).clip(-30, 30))
    shares = shares / shares.sum(axis=-1, keepdims=True)
    weighted_centres = shares.sum(axis=1)[:, :, None] * weights["centres_bias"]
    residuals = (shares.swapaxes(1, 2) @ points - weighted_centres) / points.shape[1]
    rooted = residuals / ((residuals * residuals).sum(axis=-1, keepdims=True) + 1e-6) ** 0.25
    vlad = _unit(xp, rooted.reshape(len(points), -1))
    if not has_harmonics:
        return vlad
    layout = _amplitudes(xp, weights["harmonics"], xp.concatenate([points, shares], axis=-1), batch.bearings)
    return xp.concatenate([vlad, layout], axis=-1)


def _amplitudes(xp: Any, mixing: Any, features: Any, bearings: Any) -> Any:
    """Returns how `features` (B, N, F) lie round the sensor, which NetVLAD cannot tell.

    They are the amplitudes of learnt mixtures of the features' Fourier coefficients. Yaw only changes the phases.
    """
    angles = xp.stack([order * bearings for order in range(1, _HARMONICS + 1)], axis=1)
    by_cosine, by_sine = (
        (wave(angles) @ features / features.shape[1]).swapaxes(0, 1) @ mixing.swapaxes(0, 1)
        for wave in (xp.cos, xp.sin)
    )
    real = by_cosine[..., :_AMPLITUDES] - by_sine[..., _AMPLITUDES:]
    imaginary = by_cosine[..., _AMPLITUDES:] + by_sine[..., :_AMPLITUDES]
    amplitudes = xp.sqrt(real * real + imaginary * imaginary + 1e-7)
    return 2 * _unit(xp, amplitudes.swapaxes(0, 1).reshape(len(features), -1))


def _unit(xp: Any, values: Any) -> Any:
    return values / xp.sqrt((values * values).sum(axis=-1, keepdims=True) + 1e-8)


def read_weights(path: Path) -> dict[str, Array]:
    """Returns the arrays of a file of weights, which have the shapes of SHAPES or FIRST_SHAPES."""
    try:
        with np.load(io.BytesIO(path.read_bytes())) as file:
            weights = {name: file[name].astype(np.float32) for name in file}
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"cannot read the weights in {path}: {getattr(error, 'strerror', None) or 'not an .npz file'}"
        ) from None
    if {name: each.shape for name, each in weights.items()} not in (SHAPES, FIRST_SHAPES):
        raise InputError(f"{path} does not hold weights from `loopline train`")
    return weights


class LpdNet:
    """Recognises places by LPD-Net's vector, which is stored as an image of one row of bytes."""

    revision = 0
    most_distance = LPD_NET.most_distance

    def __init__(self, weights: str | None = None) -> None:
        path = Path(weights).expanduser() if weights else SHIPPED
        self._weights = read_weights(path)
        checksum, is_first = zlib.crc32(path.read_bytes()), "harmonics" not in self._weights
        self._input_of = first_network_input if is_first else network_input
        # A map keeps to a user's weights. With the shipped ones it follows the release, by computing descriptors again.
        self.name = _SHIPPED_NAME if checksum == zlib.crc32(SHIPPED.read_bytes()) else f"lpd-net-{checksum:08x}"
        self.revision = 0 if is_first else checksum

    def describe(self, submap: Submap) -> Array:
        batch = NetworkInput._make(each[None] for each in self._input_of(submap))
        vector = embed(np, self._weights, batch, lambda rows: np.argpartition(rows, NEIGHBOURS)[..., :NEIGHBOURS])
        return np.rint(vector * _BYTES_PER_UNIT + 128).clip(0, 255).astype(np.uint8)[None]

    def key(self, image: Array) -> Array:
        return (image[0].astype(np.float32) - 128) / _BYTES_PER_UNIT

    def distance(self, old: Array, new: Array) -> float:
        return float(np.linalg.norm(self.key(old) - self.key(new))) / 2

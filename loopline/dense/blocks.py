"""Defines the pieces in which a dense map goes from where it is made to where it is written."""

from typing import NamedTuple

from loopline_shared.arrays import Array


class DenseBlock(NamedTuple):
    """Holds some of a dense map's points. Either every block of a map has an optional column, or none has."""

    points: Array  # (N, 3) float64, metres in the map frame
    intensity: Array  # (N,) float32, from 0 to 1
    normals: Array | None = None  # (N, 3) float32 unit vectors that face the sensor; zero where there is no surface
    times: Array | None = None  # (N,) float64, Unix seconds

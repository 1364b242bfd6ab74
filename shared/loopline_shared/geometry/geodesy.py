"""Converts between WGS 84 and a local east-north-up frame."""

from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from loopline_shared.arrays import Array


class Origin(Protocol):
    """Says where on WGS 84 a local frame's origin is, in degrees and metres."""

    @property
    def latitude(self) -> float: ...
    @property
    def longitude(self) -> float: ...
    @property
    def altitude(self) -> float: ...


@lru_cache(8)
def _transformer(latitude: float, longitude: float, altitude: float) -> Any:
    from pyproj import Transformer  # slow to import, and most maps have no GNSS

    origin = f"+lat_0={latitude!r} +lon_0={longitude!r} +h_0={altitude!r}"
    return Transformer.from_pipeline(
        f"+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 {origin}"
    )


def to_local(origin: Origin, latitude: float, longitude: float, altitude: float) -> Array:
    """Returns (3,): the metres east, north and up of the origin."""
    return np.array(
        _transformer(origin.latitude, origin.longitude, origin.altitude).transform(longitude, latitude, altitude)
    )


def to_geodetic(origin: Origin, points: Array) -> Array:
    """Converts (3,) or (N, 3) metres east, north and up to longitude, latitude and altitude, in GeoJSON's order."""
    transformer = _transformer(origin.latitude, origin.longitude, origin.altitude)
    return np.array(transformer.transform(*points.T, direction="INVERSE")).T

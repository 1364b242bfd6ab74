"""Converts between WGS 84 and a local east-north-up frame."""

from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import make_pose

_EARTH_RADIUS = 6_371_000.0  # metres: within half a per cent of every radius of curvature of WGS 84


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


def to_local(origin: Origin, latitude: Array | float, longitude: Array | float, altitude: Array | float) -> Array:
    """Returns the metres east, north and up of the origin: (3,), or (3, N) for N places."""
    return np.array(
        _transformer(origin.latitude, origin.longitude, origin.altitude).transform(longitude, latitude, altitude)
    )


def to_geodetic(origin: Origin, points: Array) -> Array:
    """Converts (3,) or (N, 3) metres east, north and up to longitude, latitude and altitude, in GeoJSON's order."""
    transformer = _transformer(origin.latitude, origin.longitude, origin.altitude)
    return np.array(transformer.transform(*points.T, direction="INVERSE")).T


def local_vertical(position: Array) -> Array:
    """Returns the unit vertical (3,) at `position` (3,), both in a local frame. It leans by a degree in 111 km."""
    from_centre = position + np.array([0.0, 0.0, _EARTH_RADIUS])
    return from_centre / np.linalg.norm(from_centre)


def frame_at(origin: Origin, position: Array) -> Array:
    """Returns origin_from_other (4, 4), where other is the east-north-up frame at `position` (3,), in metres."""
    longitude, latitude, _ = to_geodetic(origin, position)
    return make_pose(_axes(origin.latitude, origin.longitude).T @ _axes(latitude, longitude), position)


def _axes(latitude: float, longitude: float) -> Array:
    """Returns the columns east, north and up (3, 3) in Earth-centred axes, at a place in degrees."""
    north, east = np.radians([latitude, longitude])
    up = np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    eastwards = np.array([-np.sin(east), np.cos(east), 0.0])
    return np.column_stack([eastwards, np.cross(up, eastwards), up])

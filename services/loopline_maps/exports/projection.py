"""Takes points from the map frame to the coordinates of a survey file."""

import numpy as np
from pyproj import CRS, Transformer

from loopline_shared.arrays import Array
from loopline_shared.geometry.geodesy import to_geodetic
from loopline_shared.messages import Georeference

_WGS_84 = 4326  # EPSG codes
_FIRST_NORTHERN_ZONE = 32601
_FIRST_SOUTHERN_ZONE = 32701


class Projection:
    """Puts a georeferenced map into its UTM zone, with the receiver's heights, and leaves any other map as it is.

    Several threads may use it at once.
    """

    def __init__(self, georeference: Georeference | None) -> None:
        self._georeference = georeference
        self.wkt = ""  # the CRS in version 1 of WKT, which is the one that LAS 1.4 and E57 name
        self.offset = np.zeros(3)  # whole metres in the file's coordinates, from which its points count
        if georeference:
            first_zone = _FIRST_NORTHERN_ZONE if georeference.latitude >= 0 else _FIRST_SOUTHERN_ZONE
            zone = CRS.from_epsg(first_zone + int((georeference.longitude + 180) % 360 // 6))
            self.wkt = zone.to_wkt("WKT1_GDAL")
            self._to_zone = Transformer.from_crs(_WGS_84, zone, always_xy=True)
            self.offset = np.round(self.place(np.zeros((1, 3)))[0])

    def place(self, points: Array) -> Array:
        """Converts points (N x 3, metres in the map frame) to the file's coordinates (N x 3, metres)."""
        if not self._georeference:
            return points
        return np.column_stack(self._to_zone.transform(*to_geodetic(self._georeference, points).T))

    def rotate(self, normals: Array, near: Array) -> Array:
        """Rotates normals (N x 3) from the map's axes to the file's, as those lie at `near` (3, metres, map frame).

        A zone's north is up to 3 degrees from true north, and that changes by about 0.01 degrees in a kilometre.
        """
        if not self._georeference:
            return normals
        axes = self.place(near + np.eye(3)) - self.place(near[None])
        return normals @ (axes / np.linalg.norm(axes, axis=1, keepdims=True)).astype(normals.dtype)

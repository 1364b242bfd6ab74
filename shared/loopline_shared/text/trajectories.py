"""Writes trajectories in the text formats that evaluation tools read."""

import json

from loopline_shared.errors import InputError
from loopline_shared.geometry.geodesy import to_geodetic
from loopline_shared.geometry.se3 import to_row
from loopline_shared.geometry.time import SECOND, format_seconds
from loopline_shared.geometry.trajectory import Trajectory
from loopline_shared.messages import Georeference


def to_tum(trajectory: Trajectory) -> str:
    line = "%s" + " %.6f" * 3 + " %.9f" * 4 + "\n"
    rows = zip(trajectory.stamps, to_row(trajectory.poses).tolist(), strict=True)
    return "".join(line % (format_seconds(stamp), *row) for stamp, row in rows)


def to_kitti(trajectory: Trajectory) -> str:
    line = " ".join(["%.9e"] * 12) + "\n"
    return "".join(line % tuple(row) for row in trajectory.poses[:, :3].reshape(-1, 12).tolist())


def to_geojson(trajectory: Trajectory, origin: Georeference) -> str:
    places = to_geodetic(origin, trajectory.poses[:, :3, 3]).round(9).tolist() if len(trajectory.poses) else []
    places = places if origin.has_altitude else [place[:2] for place in places]
    line = {"type": "LineString", "coordinates": places * 2 if len(places) == 1 else places}  # a line needs two
    feature = {"type": "Feature", "geometry": line, "properties": {"times": (trajectory.stamps / SECOND).tolist()}}
    return json.dumps({"type": "FeatureCollection", "features": [feature] if places else []})


def to_csv(trajectory: Trajectory, origin: Georeference | None) -> str:
    header = "time,x,y,z,qx,qy,qz,qw"
    lines = [line.replace(" ", ",") for line in to_tum(trajectory).splitlines()]
    if origin:
        header += ",latitude,longitude,altitude"
    if origin and lines:
        places = to_geodetic(origin, trajectory.poses[:, :3, 3])
        for index, (longitude, latitude, altitude) in enumerate(places):
            altitude_cell = f"{altitude:.3f}" if origin.has_altitude else ""
            lines[index] += f",{latitude:.9f},{longitude:.9f},{altitude_cell}"
    return "\n".join([header, *lines, ""])


def to_text(trajectory: Trajectory, form: str, origin: Georeference | None) -> str:
    """Writes a trajectory in a `form` of tum, kitti, csv or geojson."""
    if form == "geojson":
        if origin is None:
            raise InputError("GeoJSON needs latitude and longitude, and this map is not georeferenced")
        return to_geojson(trajectory, origin)
    if form == "csv":
        return to_csv(trajectory, origin)
    if form == "tum":
        return to_tum(trajectory)
    return to_kitti(trajectory)

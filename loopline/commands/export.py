"""Writes a saved map or its trajectory in another format, for `loopline export`."""

from pathlib import Path

from loopline.launch.console import console
from loopline.launch.saved import reading_saved_map
from loopline.results.files import finished_map_points, replacing
from loopline_maps.exports.formats import write_export
from loopline_shared.errors import InputError
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.text.trajectories import to_text

_MAPS = {"pcd": "map.pcd", "ply": "map.ply", "laz": "map.laz", "las": "map.laz", "mesh": "mesh.ply"}
_GRIDS = ("nav2", "pgm", "yaml")
_TRAJECTORIES = ("tum", "kitti", "csv", "geojson")
FORMATS = (*_MAPS, *_GRIDS, *_TRAJECTORIES)


def export(
    result: Path, output: Path, form: str | None, resolution: float | None, robot: str | None, *, force: bool
) -> None:
    form = (form or output.suffix[1:]).lower()
    if form not in FORMATS:
        raise InputError(
            f"{form!r} is not a format; end the file's name with one, or give --format: {', '.join(FORMATS)}"
        )
    targets = (
        {f"occupancy{suffix}": output.with_suffix(suffix) for suffix in (".pgm", ".yaml")}
        if form in _GRIDS
        else {_MAPS.get(form, form): output}
    )
    for path in targets.values():
        if path.exists() and not force:
            raise InputError(f"{path} exists already; choose another name, or add --force")
    with reading_saved_map(result) as (records, settings):
        map_points = finished_map_points(records, settings)
        runs = [run_id for run_id in map_points.view.frames()[MAP_FRAME] if robot in (None, run_id.partition("/")[0])]
        if not runs:
            raise InputError(f"the map has no run of a robot called {robot!r}")
        try:
            output.parent.mkdir(parents=True, exist_ok=True)
            for name, path in targets.items():
                with replacing(path) as partial:
                    if name in _TRAJECTORIES:
                        partial.write_text(
                            to_text(map_points.view.trajectory(runs), name, map_points.view.georeference)
                        )
                    else:
                        write_export(map_points, MAP_FRAME, name, partial, resolution, settings.map.resolution)
                console.print(f"Wrote {path}")
        except OSError as error:
            raise InputError(f"cannot write {output}: {error.strerror}") from None

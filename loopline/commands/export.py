"""Writes a saved map or its trajectory in another format, for `loopline export`."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from loopline.launch.console import console
from loopline.launch.saved import reading_saved_map
from loopline.results.files import finished_map_points, replacing
from loopline_maps.exports.formats import GridChoice, write_export
from loopline_maps.map_points import MapPoints
from loopline_maps.occupancy.storeys import choose_storey, find_storeys
from loopline_shared.config.layers import assignment_layers, build_settings
from loopline_shared.config.settings import OccupancySettings, Settings
from loopline_shared.errors import InputError
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.text.trajectories import to_text

_MAPS = {"pcd": "map.pcd", "ply": "map.ply", "laz": "map.laz", "las": "map.laz", "mesh": "mesh.ply"}
_MAPS |= {"storeys": "storeys.json"}
_GRIDS = ("nav2", "pgm", "yaml")
_TRAJECTORIES = ("tum", "kitti", "csv", "geojson")
FORMATS = (*_MAPS, *_GRIDS, *_TRAJECTORIES)


class _Target(NamedTuple):
    """Names a file to write."""

    name: str  # an ExportName, or the format of a trajectory
    path: Path
    storey: int | None = None


def export(
    result: Path,
    output: Path,
    form: str | None,
    resolution: float | None,
    robot: str | None,
    storey: str | None = None,
    assignments: Sequence[str] = (),
    *,
    force: bool,
) -> None:
    form = (form or output.suffix[1:]).lower()
    if form not in FORMATS:
        raise InputError(
            f"{form!r} is not a format; end the file's name with one, or give --format: {', '.join(FORMATS)}"
        )
    if form not in _GRIDS and (storey is not None or assignments):
        raise InputError(f"--storey and --set are for a Nav2 map, not for {form}")
    if storey not in (None, "all") and not str(storey).isdecimal():
        raise InputError(f"--storey takes a number from 0 up, or `all`, not {storey!r}")
    targets = _grid_files(output) if form in _GRIDS else [_Target(_MAPS.get(form, form), output)]
    if storey != "all":
        _refuse_existing(targets, force=force)
    with reading_saved_map(result) as (records, settings):
        driver = _occupancy_settings(settings, assignments)
        map_points = finished_map_points(records, settings)
        runs = [run_id for run_id in map_points.view.frames()[MAP_FRAME] if robot in (None, run_id.partition("/")[0])]
        if not runs:
            raise InputError(f"the map has no run of a robot called {robot!r}")
        if form in _GRIDS:
            _refuse_existing(targets := _storey_files(map_points, output, storey), force=force)
        try:
            output.parent.mkdir(parents=True, exist_ok=True)
            for name, path, number in targets:
                with replacing(path) as partial:
                    if name in _TRAJECTORIES:
                        partial.write_text(
                            to_text(map_points.view.trajectory(runs), name, map_points.view.georeference)
                        )
                    else:
                        grid = GridChoice(driver, number)
                        write_export(map_points, MAP_FRAME, name, partial, resolution, settings.map.resolution, grid)
                console.print(f"Wrote {path}")
        except OSError as error:
            raise InputError(f"cannot write {output}: {error.strerror}") from None


def _refuse_existing(targets: Iterable[_Target], *, force: bool) -> None:
    for target in targets:
        if target.path.exists() and not force:
            raise InputError(f"{target.path} exists already; choose another name, or add --force")


def _occupancy_settings(saved: Settings, assignments: Sequence[str]) -> OccupancySettings:
    """Returns the result's own settings of the occupancy grid, changed by --set."""
    layers = list(assignment_layers(assignments))
    if others := [key for _, values in layers for key in values if not key.startswith("occupancy.")]:
        known = ", ".join(f"occupancy.{name}" for name in OccupancySettings.model_fields)
        raise InputError(f"an export cannot change {others[0]!r}, only: {known}")
    return build_settings([("the result", {"occupancy": saved.occupancy.model_dump()}), *layers]).occupancy


def _grid_files(output: Path, storey: int | None = None) -> list[_Target]:
    return [_Target(f"occupancy{suffix}", output.with_suffix(suffix), storey) for suffix in (".pgm", ".yaml")]


def _storey_files(map_points: MapPoints, output: Path, wanted: str | None) -> list[_Target]:
    """Returns the files of the storeys that --storey asks for, and says if it leaves any out unasked."""
    storeys = find_storeys(map_points, MAP_FRAME)
    if wanted == "all":
        paths = (output.with_name(f"{output.stem}-{number}.yaml") for number in range(len(storeys)))
        return [target for number, path in enumerate(paths) for target in _grid_files(path, number)]
    try:
        number = choose_storey(storeys, None if wanted is None else int(wanted))
    except LookupError as error:
        raise InputError(str(error)) from None
    if wanted is None and len(storeys) > 1:
        console.print(f"This is storey {number} of 0 to {len(storeys) - 1}. For the others, add --storey all.")
    return _grid_files(output, number)

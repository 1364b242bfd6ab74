"""Defines the command line. A command imports what it needs only when it runs, so that services start quickly."""

import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from loopline import maps_cli
from loopline.launch.preloading import importing
from loopline_shared.errors import InputError, LooplineError, not_installed

if TYPE_CHECKING:
    from loopline_shared.config.settings import Settings

app = typer.Typer(
    help="LiDAR-inertial SLAM: point it at a recording, get a map.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # typer's rich help shows each flag as taking a <bool>
)

_INPUT_HELP = (
    "A bag, a pcap, a dataset or a folder of scans; or velodyne://, ouster://, livox:// or ros2:// for a sensor."
)
_FORMAT_HELP = "pcd, ply, laz, las, mesh, nav2, storeys, tum, kitti, csv or geojson; with --dense also copc or e57."
ConfigFile = Annotated[Path | None, typer.Option("--config", metavar="FILE", help="A YAML file of settings.")]
# After \b, lines are kept as they are, so that no name breaks at its hyphen.
_PRESET_HELP = "\b\nA paper's method: iekf-hisc, feature-groups,\nhybrid-primitives, intensity or degraded-scenes."
Preset = Annotated[str | None, typer.Option(metavar="NAME", help=_PRESET_HELP)]
Assignments = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="One setting; may repeat.")]
NoImu = Annotated[bool, typer.Option("--no-imu", help="Use the LiDAR alone.")]
NoGnss = Annotated[bool, typer.Option("--no-gnss", help="Ignore GNSS fixes.")]
NoWheels = Annotated[bool, typer.Option("--no-wheels", help="Ignore wheel odometry.")]
WheelTable = Annotated[str | None, typer.Option("--wheels", metavar="FILE", help="A CSV file of wheel odometry.")]
NoLoops = Annotated[bool, typer.Option("--no-loops", help="Close no loops.")]
EarlierMap = Annotated[
    Path | None,
    typer.Option(
        "--map", metavar="DIR", help="An earlier result; with --localize also a PCD, PLY or LAZ. It is only read."
    ),
]
Localize = Annotated[bool, typer.Option("--localize", help="Only find the poses in that map.")]
Force = Annotated[bool, typer.Option("--force", help="Replace an earlier result in that folder.")]
Port = Annotated[int | None, typer.Option(metavar="N", help="The HTTP port, 8080 unless given; 0 picks a free one.")]


class Service(StrEnum):
    """Names the services that `loopline service` can run."""

    ingest = "ingest"
    odometry = "odometry"
    loops = "loops"
    graph = "graph"
    maps = "maps"
    gateway = "gateway"


def _settings(file: Path | None, preset: str | None, assignments: list[str] | None, **given: Any) -> "Settings":
    """Loads the settings, with the command's flags in `given` as the top layer."""
    from loopline_shared.config.layers import load_settings

    switches = {
        "no_imu": "input.use_imu",
        "no_gnss": "input.use_gnss",
        "no_wheels": "input.use_wheels",
        "no_loops": "loops.enabled",
    }
    values = {
        "source": "input.path",
        "port": "network.http_port",
        "localize": "map.localize",
        "wheels": "input.wheel_csv",
        "record": "input.record",
    }
    flags: dict[str, Any] = {key: False for name, key in switches.items() if given.get(name)}
    flags |= {key: given[name] for name, key in values.items() if given.get(name) is not None}
    return load_settings(file, preset, assignments or (), flags)


@app.command()
def run(
    source: Annotated[str, typer.Argument(metavar="INPUT", help=_INPUT_HELP)],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The result folder.")],
    config: ConfigFile = None,
    preset: Preset = None,
    assignments: Assignments = None,
    no_imu: NoImu = False,
    no_gnss: NoGnss = False,
    wheels: WheelTable = None,
    no_wheels: NoWheels = False,
    no_loops: NoLoops = False,
    earlier: EarlierMap = None,
    localize: Localize = False,
    force: Force = False,
    strict: Annotated[bool, typer.Option("--strict", help="Exit with status 3 unless the verdict is good.")] = False,
    dense: Annotated[bool, typer.Option("--dense", help="Also map every point, into dense.copc.laz.")] = False,
) -> None:
    """Map a recording, write the results, and exit."""
    with importing():
        from loopline.commands.run import map_recording
        from loopline.launch.mapping import Folders

    settings = _settings(
        config,
        preset,
        assignments,
        source=source,
        no_imu=no_imu,
        no_gnss=no_gnss,
        wheels=wheels,
        no_wheels=no_wheels,
        no_loops=no_loops,
        localize=localize or None,
    )
    raise typer.Exit(map_recording(settings, Folders(output, earlier, force), strict=strict, dense=dense))


@app.command()
def up(
    source: Annotated[
        str | None,
        typer.Argument(metavar="INPUT", help=f"{_INPUT_HELP} Without one, a Sender or a robot gives the input."),
    ] = None,
    port: Port = None,
    folder: Annotated[
        Path | None, typer.Option("--dir", metavar="DIR", help="Keep the result here, or resume the one there.")
    ] = None,
    config: ConfigFile = None,
    preset: Preset = None,
    assignments: Assignments = None,
    no_imu: NoImu = False,
    no_gnss: NoGnss = False,
    wheels: WheelTable = None,
    no_wheels: NoWheels = False,
    no_loops: NoLoops = False,
    earlier: EarlierMap = None,
    localize: Localize = False,
    force: Force = False,
    record: Annotated[bool, typer.Option("--record", help="Record the live input in --dir, for a dense map.")] = False,
    record_to: Annotated[Path | None, typer.Option(metavar="DIR", help="Record it in this folder instead.")] = None,
) -> None:
    """Run all services on this host, until stopped. A recording replays in real time."""
    with importing():
        from loopline.commands.up import recording_folder, run_until_stopped
        from loopline.launch.mapping import Folders

    switches = {"no_imu": no_imu, "no_gnss": no_gnss, "no_loops": no_loops, "localize": localize or None}
    values = {"source": source, "port": port, "wheels": wheels, "record": recording_folder(folder, record_to, record)}
    run_until_stopped(
        _settings(config, preset, assignments, no_wheels=no_wheels, **values, **switches),
        Folders(folder, earlier, force, may_resume=True),
    )


@app.command()
def serve(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")], port: Port = None) -> None:
    """Serve a result: the viewer, poses and tiles."""
    from loopline.commands.serve import serve_result

    serve_result(folder, _settings(None, None, None, port=port))


@app.command()
def service(
    name: Annotated[Service, typer.Argument(metavar="NAME", help="The service to run.")],
    config: ConfigFile = None,
    preset: Preset = None,
    assignments: Assignments = None,
    check: Annotated[bool, typer.Option("--check", help="Only test that it is at work on this host.")] = False,
    check_link: Annotated[
        bool, typer.Option("--check-link", help="The same, but also fail unless odometry's link to the server works.")
    ] = False,
) -> None:
    """Run one service, as a container does."""
    from loopline.commands.service import check_service, run_service

    if check or check_link:
        check_service(name.value, needs_link=check_link)
    else:
        raise typer.Exit(run_service(name.value, _settings(config, preset, assignments)))


@app.command()
def doctor(
    source: Annotated[str, typer.Argument(metavar="INPUT", help=_INPUT_HELP)],
    config: ConfigFile = None,
    assignments: Assignments = None,
    wheels: WheelTable = None,
) -> None:
    """Check an input. Lists its sensors, rates, gaps, units, clocks and transforms, and tracks a few seconds."""
    from loopline.commands.doctor import examine

    examine(_settings(config, None, assignments, source=source, wheels=wheels))


@app.command()
def demo(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The result folder.")] = Path(
        "loopline-demo"
    ),
    port: Port = None,
    force: Force = False,
) -> None:
    """Map a simulated drive with a loop. On a terminal, then serve the viewer."""
    from loopline.commands.demo import run_demo

    raise typer.Exit(run_demo(_settings(None, None, None, port=port), output, force=force, any_port=port is None))


@app.command()
def simulate(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Gets recording.bag and truth.tum.")],
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Each seed is another world.")] = 1,
    seconds: Annotated[float | None, typer.Option(min=0.2, metavar="S", help="Stop after this many seconds.")] = None,
) -> None:
    """Write a simulated drive round a block, with its truth."""
    from loopline.commands.demo import simulate_drive

    simulate_drive(folder, seed, seconds)


@app.command()
def export(
    result: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="Its ending names the format.")],
    form: Annotated[str | None, typer.Option("--format", metavar="NAME", help=_FORMAT_HELP)] = None,
    resolution: Annotated[
        float | None, typer.Option(min=0.01, max=100, metavar="METRES", help="The spacing of points or cells.")
    ] = None,
    robot: Annotated[str | None, typer.Option(metavar="NAME", help="Only this robot's trajectory.")] = None,
    storey: Annotated[
        str | None, typer.Option(metavar="N|all", help="Of a Nav2 map, from 0 up. Unless given, where the map began.")
    ] = None,
    assignments: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A setting of `occupancy`; may repeat.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    dense: Annotated[bool, typer.Option("--dense", help="Map every point of the recording.")] = False,
    recording: Annotated[
        Path | None, typer.Option(metavar="INPUT", help="With --dense: the recording, if it has moved.")
    ] = None,
    raw: Annotated[
        bool, typer.Option("--raw", help="With --dense: keep each point as measured, with its time.")
    ] = False,
    no_refine: Annotated[bool, typer.Option("--no-refine", help="With --dense: keep the result's poses.")] = False,
) -> None:
    """Write a result's cloud, dense map, mesh, Nav2 map or trajectory."""
    if dense and (robot or storey or assignments):
        raise InputError("--robot, --storey and --set are not for a dense map")
    if not dense and (recording or raw or no_refine):
        raise InputError("--recording, --raw and --no-refine are for a dense map; add --dense")
    if dense:
        from loopline.commands.dense import DenseOptions, export_dense

        export_dense(result, output, DenseOptions(form, resolution, recording, raw, not no_refine), force=force)
    else:
        from loopline.commands.export import export

        export(result, output, form, resolution, robot, storey, assignments or (), force=force)


@app.command("eval")
def evaluate(
    reference: Annotated[Path, typer.Argument(metavar="REFERENCE", help="The truth, as a TUM or KITTI file.")],
    estimate: Annotated[Path, typer.Argument(metavar="ESTIMATE", help="A TUM or KITTI file, or a result folder.")],
    calib: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="KITTI's calib.txt: the truth is the camera's, the estimate the LiDAR's."),
    ] = None,
    times: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The times of a KITTI file, to pair it with a TUM one.")
    ] = None,
    align: Annotated[bool, typer.Option(help="Fit the estimate rigidly to the truth first.")] = True,
    interpolate: Annotated[
        bool, typer.Option("--interpolate", help="Interpolate the truth; else pair within 10 ms.")
    ] = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write plots here.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Compare a trajectory with the truth: ATE, RPE and KITTI drift."""
    from loopline.commands.evaluate import print_evaluation
    from loopline.evaluation.pairing import load_pair

    print_evaluation(
        load_pair(reference, estimate, calib, times, interpolate=interpolate), plot, align=align, as_json=as_json
    )


@app.command()
def train(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE.npz", help="Gets the weights.")],
    results: Annotated[list[Path] | None, typer.Argument(metavar="DIR", help="Saved maps to learn from.")] = None,
    worlds: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="Simulated worlds to learn from; 60 if there is no DIR.")
    ] = None,
    steps: Annotated[int, typer.Option(min=1, metavar="N", help="Steps of the optimizer.")] = 200,
) -> None:
    """Train the place recogniser lpd-net. Needs the train extra."""
    from loopline.commands.train import train

    train(results or [], output, worlds, steps)


@app.command("config")
def show_config(config: ConfigFile = None, preset: Preset = None, assignments: Assignments = None) -> None:
    """Print every setting with its meaning, as YAML for --config."""
    from loopline_shared.config.layers import to_commented_yaml

    print(to_commented_yaml(_settings(config, preset, assignments)), end="")


@app.command("compile")
def compile_kernels(
    robot: Annotated[bool, typer.Option("--robot", help="Only those of odometry and localization.")] = False,
) -> None:
    """Compile the kernels now, and not at the first start."""
    from loopline.commands.service import compile_all

    compile_all(robot_only=robot)


app.command()(maps_cli.backup)
app.command("restore")(maps_cli.restore_backup)
app.add_typer(maps_cli.app, name="maps")

keys = typer.Typer(help="Make and manage the keys that links beyond one host need.", no_args_is_help=True)
app.add_typer(keys, name="keys")
KeyFolder = Annotated[Path, typer.Option("--dir", metavar="DIR", help="The folder of all keys.")]
RobotName = Annotated[str, typer.Argument(metavar="ROBOT", help="Its name, as in the setting `robot`.")]


@keys.command("init")
def init_keys(folder: KeyFolder = Path("keys")) -> None:
    """Make the server's key, the HTTP tokens and a Redis password."""
    from loopline.commands.keys import make_server_keys

    make_server_keys(folder)


@keys.command("add")
def add_robot(robot: RobotName, folder: KeyFolder = Path("keys")) -> None:
    """Make a robot's key, and allow it."""
    from loopline.commands.keys import make_robot_keys

    make_robot_keys(folder, robot)


@keys.command("remove")
def remove_robot(robot: RobotName, folder: KeyFolder = Path("keys")) -> None:
    """Stop allowing a robot. A running server follows within a second."""
    from loopline.commands.keys import revoke

    revoke(folder, robot)


@keys.command("list")
def list_robots(folder: KeyFolder = Path("keys")) -> None:
    """Name the allowed robots."""
    from loopline.commands.keys import allowed_robots

    print("\n".join(allowed_robots(folder)))


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print("loopline", version("loopline"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def use_one_thread() -> None:
    """Keeps BLAS to one thread, as the matrices are tiny and the cores few. Call it before NumPy is imported."""
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"


def main() -> None:
    use_one_thread()
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # to find them, it reads every package's metadata
    try:
        app(prog_name="loopline")
    except LooplineError as error:
        print(f"loopline: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except ModuleNotFoundError as error:
        print(f"loopline: {not_installed(error)}", file=sys.stderr)
        sys.exit(InputError.exit_status)

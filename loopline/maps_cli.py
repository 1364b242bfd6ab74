"""Defines the commands under `loopline maps`, and `backup` and `restore`. Each imports what it needs when it runs."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(
    help="List, snapshot, move and delete maps. They are on a server, or in a result.", no_args_is_help=True
)

Url = Annotated[
    str | None, typer.Option("--url", metavar="URL", help="The gateway; http://127.0.0.1:8080 unless given.")
]
Token = Annotated[
    str | None,
    typer.Option("--token", metavar="TOKEN", help="Changes need the write token. Unless given, that of the settings."),
]
Result = Annotated[Path | None, typer.Option("--dir", metavar="DIR", help="A result folder, in place of a gateway.")]
Map = Annotated[str | None, typer.Option("--map", metavar="NAME", help="May be left out if there is only one.")]
Archive = Annotated[Path, typer.Option("--output", "-o", metavar="FILE.tar", help="The file to write.")]
Snapshot = Annotated[str, typer.Argument(metavar="SNAPSHOT", help="Its name.")]


@app.command("list")
def list_maps(
    name: Map = None,
    url: Url = None,
    token: Token = None,
    folder: Result = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """List the maps with their runs, sizes and snapshots."""
    from loopline.commands.maps import MapTarget, list_maps

    list_maps(MapTarget(url, token, folder, name), as_json=as_json)


@app.command()
def snapshot(snapshot: Snapshot, name: Map = None, url: Url = None, token: Token = None, folder: Result = None) -> None:
    """Keep the map as it is now, under a name."""
    from loopline.commands.maps import MapTarget, connected

    with connected(MapTarget(url, token, folder, name)) as client:
        keyframes = client.snapshot(snapshot)["keyframes"]
    print(f"Made snapshot {snapshot}, of {keyframes:,} keyframes.")


@app.command()
def restore(snapshot: Snapshot, name: Map = None, url: Url = None, token: Token = None, folder: Result = None) -> None:
    """Put a snapshot in place of the map. Whatever came after it is lost."""
    from loopline.commands.maps import MapTarget, connected

    with connected(MapTarget(url, token, folder, name)) as client:
        client.restore(snapshot)
    print(f"Restored snapshot {snapshot}.")


@app.command()
def delete_snapshot(
    snapshot: Snapshot, name: Map = None, url: Url = None, token: Token = None, folder: Result = None
) -> None:
    """Delete a snapshot."""
    from loopline.commands.maps import MapTarget, connected

    with connected(MapTarget(url, token, folder, name)) as client:
        client.delete_snapshot(snapshot)
    print(f"Deleted snapshot {snapshot}.")


@app.command()
def download(
    output: Archive,
    snapshot: Annotated[
        str | None, typer.Option(metavar="NAME", help="A snapshot, in place of the map as it is.")
    ] = None,
    name: Map = None,
    url: Url = None,
    token: Token = None,
    folder: Result = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a map as one archive."""
    from loopline.commands.maps import MapTarget, download

    download(MapTarget(url, token, folder, name), output, snapshot, force=force)


@app.command()
def upload(
    archive: Annotated[Path, typer.Argument(metavar="FILE.tar", help="From `loopline maps download`.")],
    name: Annotated[str, typer.Option("--map", metavar="NAME", help="The name that it gets.")] = "default",
    url: Url = None,
    token: Token = None,
    folder: Result = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the map of that name.")] = False,
) -> None:
    """Make an archive a map of the server."""
    from loopline.commands.maps import MapTarget, upload

    upload(MapTarget(url, token, folder, name), archive, force=force)


@app.command()
def delete(
    name: Annotated[str, typer.Argument(metavar="MAP", help="Its name.")],
    url: Url = None,
    token: Token = None,
    folder: Result = None,
) -> None:
    """Delete a map. Its snapshots stay, and can bring it back."""
    from loopline.commands.maps import MapTarget, connected

    with connected(MapTarget(url, token, folder, name)) as client:
        client.delete_map(name)
    print(f"Deleted map {name}.")


@app.command()
def delete_run(
    run: Annotated[str, typer.Argument(metavar="ROBOT/RUN", help="As `loopline maps list` names it.")],
    name: Map = None,
    url: Url = None,
    token: Token = None,
    folder: Result = None,
) -> None:
    """Take a run out of the map, and solve the rest again."""
    from loopline.commands.maps import MapTarget, delete_run

    delete_run(MapTarget(url, token, folder, name), run)


def backup(
    output: Archive,
    url: Url = None,
    token: Token = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write all of a server's maps and snapshots as one file. Robots may go on writing."""
    from loopline.commands.maps import MapTarget, backup

    backup(MapTarget(url, token, None, None), output, force=force)


def restore_backup(
    archive: Annotated[Path, typer.Argument(metavar="FILE.tar", help="From `loopline backup`.")],
    url: Url = None,
    token: Token = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the maps and snapshots of the same names.")] = False,
) -> None:
    """Put a backup on a running server. Robots then send again what they still have of the time since."""
    from loopline.commands.maps import MapTarget, restore

    restore(MapTarget(url, token, None, None), archive, force=force)

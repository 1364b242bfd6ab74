"""Writes a dense map as one scan of an E57 file, with libE57Format."""

import uuid
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from pye57 import libe57

from loopline.dense.blocks import DenseBlock
from loopline.dense.formats.batches import Columns, in_threads
from loopline.dense.formats.las import GPS_EPOCH
from loopline.dense.formats.thresholds import WRITING
from loopline_maps.exports.las import raise_write_error, to_steps
from loopline_maps.exports.projection import Projection
from loopline_maps.thresholds import EXPORTS
from loopline_shared.arrays import Array
from loopline_shared.messages import Georeference

_COORDINATES = ("cartesianX", "cartesianY", "cartesianZ")
_NORMALS = ("nor:normalX", "nor:normalY", "nor:normalZ")
_NORMALS_EXTENSION = "http://www.libe57.org/E57_NOR_surface_normals.txt"  # a name, which nothing fetches


def write_e57(path: Path, columns: Columns, batches: Iterable[DenseBlock], georeference: Georeference | None) -> int:
    """Writes the batches, and returns the number of points. These count from the translation of the scan's pose."""
    projection = Projection(georeference)
    first = next(batches := iter(batches))
    began = 0.0 if first.times is None else float(np.floor(first.times.min()))
    with _image_file(path, projection) as image:
        pose = {"rotation": {"w": 1.0, "x": 0.0, "y": 0.0, "z": 0.0}}
        pose["translation"] = dict(zip("xyz", projection.offset.tolist(), strict=True))
        limits = {"intensityMinimum": 0.0, "intensityMaximum": 1.0}
        scan = _node(image, {"guid": _guid(), "name": "Loopline dense map", "pose": pose, "intensityLimits": limits})
        if columns.times:
            start = {"dateTimeValue": began - GPS_EPOCH, "isAtomicClockReferenced": 0}
            scan.set("acquisitionStart", _node(image, start))
        fields = _fields(image, columns)
        points = libe57.CompressedVectorNode(image, _node(image, fields), libe57.VectorNode(image, True))
        scan.set("points", points)
        image.root()["data3D"].append(scan)

        encoded = in_threads(partial(_encode, projection, began), chain([first], batches))
        count, bounds = _write_points(image, points, list(fields), encoded)
        scan.set("cartesianBounds", _node(image, bounds))
    return count


@contextmanager
def _image_file(path: Path, projection: Projection) -> Iterator[Any]:
    """Opens a new file without scans, and raises OSError if the library fails to write to it."""
    image = libe57.ImageFile(str(path), "w")
    try:
        image.extensionsAdd("", libe57.E57_V1_0_URI)
        root = {"formatName": "ASTM E57 3D Imaging Data File", "guid": _guid(), "versionMajor": 1, "versionMinor": 0}
        root["coordinateMetadata"] = projection.wkt
        for name in ("data3D", "images2D"):
            root[name] = libe57.VectorNode(image, True)
        for name, value in root.items():
            image.root().set(name, _node(image, value))
        yield image
        image.close()
    except libe57.E57Exception as error:
        raise_write_error(path, error)
    finally:
        image.cancel()


def _fields(image: Any, columns: Columns) -> dict[str, Any]:
    """Returns how each field of a point is stored, in the order of `_encode`."""
    scaled = partial(libe57.ScaledIntegerNode, image, 0, -(2**31), 2**31 - 1, EXPORTS.las_scale, 0.0)
    fields = {name: scaled() for name in _COORDINATES}
    fields["intensity"] = libe57.FloatNode(image, 0.0, libe57.E57_SINGLE, 0.0, 1.0)
    if columns.normals:
        image.extensionsAdd("nor", _NORMALS_EXTENSION)
        fields |= {name: libe57.FloatNode(image, 0.0, libe57.E57_SINGLE, -1.0, 1.0) for name in _NORMALS}
    if columns.times:
        fields["timeStamp"] = libe57.FloatNode(image, 0.0)
    return fields


def _encode(projection: Projection, began: float, batch: DenseBlock) -> list[Array]:
    """Returns the values (N) of each field. Coordinates are in steps, and times count from `began`, in Unix seconds."""
    values = [*to_steps(projection.place(batch.points), projection.offset).T, np.clip(batch.intensity, 0, 1)]
    if batch.normals is not None:
        values += [*np.clip(projection.rotate(batch.normals, batch.points[0]), -1, 1).T]
    if batch.times is not None:
        values.append(batch.times - began)
    return values


def _write_points(
    image: Any, points: Any, names: list[str], batches: Iterable[list[Array]]
) -> tuple[int, dict[str, float]]:
    """Writes the encoded batches, and returns the number of points and their bounds in metres."""
    arrays, buffers = np.empty((len(names), WRITING.batch_points)), libe57.VectorSourceDestBuffer()
    for name, array in zip(names, arrays, strict=True):
        buffers.append(libe57.SourceDestBuffer(image, name, array, len(array), True, False))
    count, least, greatest = 0, np.full(3, np.inf), np.full(3, -np.inf)
    # A writer that is still open when its file is cancelled crashes the process.
    with closing(points.writer(buffers)) as writer:
        for values in batches:
            filled = np.stack(values, out=arrays[:, : len(values[0])])
            writer.write(filled.shape[1])
            count += filled.shape[1]
            least, greatest = np.minimum(least, filled[:3].min(axis=1)), np.maximum(greatest, filled[:3].max(axis=1))
    ends = {"Minimum": least * EXPORTS.las_scale, "Maximum": greatest * EXPORTS.las_scale}
    return count, {f"{axis}{end}": float(ends[end][index]) for index, axis in enumerate("xyz") for end in ends}


def _node(image: Any, value: Any) -> Any:
    """Converts a string, a number or a dictionary of such to an E57 node. A node stays as it is."""
    if isinstance(value, dict):
        structure = libe57.StructureNode(image)
        for name, member in value.items():
            structure.set(name, _node(image, member))
        return structure
    kind = {str: libe57.StringNode, int: libe57.IntegerNode, float: libe57.FloatNode}.get(type(value))
    return kind(image, value) if kind else value


def _guid() -> str:
    return f"{{{uuid.uuid4()}}}"

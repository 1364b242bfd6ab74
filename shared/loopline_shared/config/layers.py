"""Builds the settings from their layers: preset, file, LOOPLINE_* variables, command line. Later ones win."""

import difflib
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError
from pydantic.fields import FieldInfo

from loopline_shared.config.settings import SECRETS, Section, Settings
from loopline_shared.errors import InputError
from loopline_shared.text.files import read_text

PRESETS = Path(__file__).parent / "presets"
_PREFIX = "LOOPLINE_"
_NOT_SETTINGS = ("LOOPLINE_TEST_", "LOOPLINE_CACHE_DIR")


def known_settings(section: type[Section] = Settings, prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Yields every setting's dotted key and its field."""
    for name, field in section.model_fields.items():
        if isinstance(field.default, Section):
            yield from known_settings(type(field.default), f"{prefix}{name}.")
        else:
            yield prefix + name, field


def load_settings(
    file: Path | None = None,
    preset: str | None = None,
    assignments: Iterable[str] = (),
    flags: Mapping[str, Any] | None = None,
) -> Settings:
    """Builds the settings from every layer. `assignments` are the `key=value` texts of --set."""
    layers: list[tuple[str, Mapping[str, Any]]] = []
    if preset:
        layers.append((f"preset {preset}", _read_file(_preset_path(preset))))
    if file:
        layers.append((str(file), _read_file(file)))
    for name, text in os.environ.items():
        if name.startswith(_PREFIX) and not name.startswith(_NOT_SETTINGS):
            layers.append((name, _parse(name.removeprefix(_PREFIX).lower().replace("__", "."), text)))
    return build_settings([*layers, *assignment_layers(assignments), ("the command line", flags or {})])


def assignment_layers(assignments: Iterable[str]) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Yields a layer for each `key=value` text of --set."""
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes key=value, not {assignment!r}")
        yield "--set", _parse(key.strip(), text)


def read_saved_settings(file: Path) -> Settings:
    """Reads a result's own settings, with no other layer."""
    return build_settings([(str(file), _read_file(file))])


def build_settings(layers: Iterable[tuple[str, Mapping[str, Any]]]) -> Settings:
    """Merges and validates layers. Each has a name for error messages, and values under nested or dotted keys."""
    known = dict(known_settings())
    tree: dict[str, Any] = {}
    origins = {}
    for origin, values in layers:
        for key, value in _flatten(values):
            if key not in known:
                raise InputError(f"unknown setting {key!r} in {origin}; {_suggestion(key, known)}")
            section, _, name = key.rpartition(".")
            branch = tree.setdefault(section, {}) if section else tree
            branch[name] = value
            origins[key] = origin
    try:
        return Settings.model_validate(tree)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"][:2]))
        where = f" in {origins[key]}" if key in origins else ""
        got = "" if key in SECRETS or key == "storage" else f" (got {first['input']!r})"
        raise InputError(f"bad setting {key}{where}: {first['msg'].removeprefix('Value error, ')}{got}") from None


def to_yaml(settings: Settings, *, whole: bool = False) -> str:
    """Writes the settings. Unless `whole`, it omits the sections that are one host's and hold secrets."""
    values = settings.model_dump(exclude=None if whole else {"network", "security", "storage"})
    return yaml.safe_dump(values, sort_keys=False, allow_unicode=True)


def to_commented_yaml(settings: Settings) -> str:
    """Writes every setting under its description, without secrets."""
    values = dict(_flatten(settings.model_dump()))
    values["network.redis"] = re.sub(r"(?<=://)[^/]*@|\?.*", "", values["network.redis"])  # never show a password
    values |= dict.fromkeys(SECRETS[1:])  # nor a token
    lines = []
    heading = ""
    for key, field in known_settings():
        section, _, name = key.rpartition(".")
        if section != heading:
            lines.append(f"\n{section}:")
        heading = section
        indent = "  " if section else ""
        value = yaml.safe_dump([values[key]], default_flow_style=True, allow_unicode=True, width=10**6).strip()[1:-1]
        lines += [f"{indent}# {field.description}", f"{indent}{name}: {value}"]
    return "\n".join(lines) + "\n"


def _preset_path(name: str) -> Path:
    presets = {path.stem: path for path in sorted(PRESETS.glob("*.yaml"))}
    if name not in presets:
        raise InputError(f"unknown preset {name!r}; choose from: {', '.join(presets)}")
    return presets[name]


def _read_file(path: Path) -> Mapping[str, Any]:
    try:
        values = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        raise InputError(f"{path}{where}: not valid YAML: {getattr(error, 'problem', error)}") from None
    if not isinstance(values, dict | None):
        raise InputError(f"{path} must hold `key: value` settings; `loopline config` prints an example")
    return values or {}


def _parse(key: str, text: str) -> dict[str, Any]:
    """Parses lists and null as YAML. All else stays text for pydantic, so that a robot called 007 keeps its name."""
    if not text.lstrip().startswith("[") and text.strip() != "null":
        return {key: text}
    try:
        return {key: yaml.safe_load(text)}
    except yaml.YAMLError:
        raise InputError(f"bad setting {key}: {text!r} is not a list like [1, 2, 3]") from None


def _flatten(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        key = f"{prefix}{name}".lower()
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{key}.")
        elif value is not None or key not in Settings.model_fields:  # a heading with nothing under it
            yield key, value


def _suggestion(key: str, known: Iterable[str]) -> str:
    close = [name for name in known if name.endswith(f".{key}")] or difflib.get_close_matches(key, list(known), 1)
    return f"did you mean {close[0]!r}?" if close else "`loopline config` lists them all"

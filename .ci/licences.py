"""Checks the licence of every package that `pip install ".[sensors]"` brings against the list in pyproject.toml.

pip-licenses reads and judges the licences. It knows nothing of who needs a package, so this script names the packages,
which leaves out the development tools in the same environment.
"""

import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]


def installed_dependencies(requirements: list[str]) -> list[str]:
    """Returns the names of the required packages and of all that they need on this platform."""
    visited: set[tuple[str, str]] = set()  # package and extra
    waiting = [(text, "") for text in requirements]
    while waiting:
        text, parent_extra = waiting.pop()
        requirement = Requirement(text)
        if requirement.marker and not requirement.marker.evaluate({"extra": parent_extra}):
            continue
        try:
            package = metadata.distribution(requirement.name)
        except metadata.PackageNotFoundError:
            sys.exit(f"{requirement.name} is not installed, so its licence cannot be checked; run `make licences`")
        for extra in ("", *requirement.extras):
            if (package.name, extra) not in visited:
                visited.add((package.name, extra))
                waiting += [(needed, extra) for needed in package.requires or []]
    return sorted({name for name, _ in visited})


def main() -> int:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    packages = installed_dependencies(project["dependencies"] + project["optional-dependencies"]["sensors"])
    command = [sys.executable, "-m", "piplicenses", "--with-system", "--summary", "--packages", *packages]
    return subprocess.run(command, cwd=ROOT, check=False).returncode


if __name__ == "__main__":
    sys.exit(main())

"""Prints the packages that Loopline needs in one role, as a requirements file for pip."""

import argparse
import re
import tomllib
from pathlib import Path

PROJECT = Path(__file__).parents[2] / "pyproject.toml"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("role", choices=["robot", "all"], help="a robot gets nothing that only a server needs")
    parser.add_argument("extras", nargs="?", default="", help="such as [sensors], or velodyne,e57")
    arguments = parser.parse_args()
    tables = tomllib.loads(PROJECT.read_text(encoding="utf-8"))
    requirements, offered = tables["project"]["dependencies"], tables["project"]["optional-dependencies"]
    for extra in re.findall(r"[^][,\s]+", arguments.extras):
        if extra not in offered:
            parser.error(f"there is no extra {extra!r}, only: {', '.join(offered)}")
        requirements += offered[extra]
    left_out = tables["tool"]["loopline"]["server-only"] if arguments.role == "robot" else []
    print("\n".join(each for each in dict.fromkeys(requirements) if re.split(r"[^\w.-]", each)[0] not in left_out))


if __name__ == "__main__":
    main()

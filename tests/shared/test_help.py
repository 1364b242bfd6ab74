"""The command line's help, as a user reads it."""

import re

import pytest
import typer.main
from typer.testing import CliRunner

from loopline.cli import app


def commands(command, *words):
    yield pytest.param(command, words, id=" ".join(words))
    for name, below in getattr(command, "commands", {}).items():
        yield from commands(below, *words, name)


@pytest.mark.parametrize(("command", "words"), list(commands(typer.main.get_command(app))))
def test_the_help_explains_everything_in_plain_words(command, words):
    shown = CliRunner().invoke(app, [*words, "--help"], terminal_width=78)
    assert shown.exit_code == 0
    assert all(parameter.help for parameter in command.params)
    assert not re.search(r"--[\w-]+ +<|\[\[|\(\d", shown.output), "a Python type, or doubled brackets"
    assert not re.search(r"(\w-|\.\.\.)$", shown.output.split("\n", 1)[1], re.MULTILINE), "a line is cut"

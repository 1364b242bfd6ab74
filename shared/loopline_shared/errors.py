"""Defines the errors that reach users as one plain message, never as a traceback."""


class LooplineError(Exception):
    """Reports a failure whose message is written for the user."""

    exit_status = 1


class InputError(LooplineError, ValueError):
    """Reports a fault in the input or in the settings."""

    exit_status = 2


def not_installed(error: ModuleNotFoundError) -> InputError:
    """Explains a failed import, which on a robot means that something of the server's was asked for."""
    return InputError(
        f"this needs the package {error.name}, which is not installed. A robot's install leaves out the server's "
        "packages: run `pip install .` in Loopline's folder, or build the image with ROLE=all"
    )

"""Errors that reach users as one plain message, never as a traceback."""


class LooplineError(Exception):
    """Something went wrong, and the message says what."""

    exit_status = 1


class InputError(LooplineError, ValueError):
    """The input or the settings are at fault."""

    exit_status = 2

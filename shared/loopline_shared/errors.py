"""Defines the errors that reach users as one plain message, never as a traceback."""


class LooplineError(Exception):
    """Reports a failure whose message is written for the user."""

    exit_status = 1


class InputError(LooplineError, ValueError):
    """Reports a fault in the input or in the settings."""

    exit_status = 2

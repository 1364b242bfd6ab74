"""Gives a command's services the lifetime of a `with` block."""

from abc import abstractmethod
from contextlib import ExitStack
from typing import Self


class StartedOnEntry(ExitStack):
    """Starts when its `with` block is entered. If the start fails, it closes whatever it had opened by then."""

    def __enter__(self) -> Self:
        super().__enter__()
        try:
            self._start()
        except BaseException:
            self.close()
            raise
        return self

    @abstractmethod
    def _start(self) -> None: ...

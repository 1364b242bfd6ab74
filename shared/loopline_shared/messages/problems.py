"""Defines the problems that make up a verdict. docs/verdict.md lists their codes."""

from pydantic import Field

from loopline_shared.messages.wire import Message


class Problem(Message):
    """Gives a reason not to trust a result, or a stretch of it. A fault that was corrected is a warning instead."""

    code: str = Field(pattern=r"^[a-z_]{1,40}$")
    message: str  # the cause, then after a semicolon the fix
    start: int | None = None  # stamps on the LiDAR's clock; None for the whole input
    end: int | None = None
    is_fatal: bool = False  # the result is known to be wrong, and not only suspect

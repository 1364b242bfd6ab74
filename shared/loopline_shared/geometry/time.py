"""Converts times. A stamp is int64 nanoseconds since the Unix epoch, and floats hold only differences."""

SECOND = 1_000_000_000


def to_seconds(nanoseconds: int) -> float:
    return nanoseconds / SECOND


def to_nanoseconds(seconds: float) -> int:
    return round(seconds * SECOND)


def format_seconds(nanoseconds: int) -> str:
    """Writes a stamp as decimal seconds, without losing a nanosecond."""
    whole, fraction = divmod(abs(int(nanoseconds)), SECOND)
    return f"{'-' if nanoseconds < 0 else ''}{whole}.{fraction:09d}"

"""Time is int64 nanoseconds since the Unix epoch. Floats hold only differences."""

from decimal import Decimal, InvalidOperation

SECOND = 1_000_000_000


def to_seconds(nanoseconds: int) -> float:
    return nanoseconds / SECOND


def to_nanoseconds(seconds: float) -> int:
    return round(seconds * SECOND)


def parse_seconds(text: str) -> int:
    """Decimal seconds as nanoseconds, exactly: a float would round an epoch time to 240 ns."""
    try:
        value = Decimal(text)
    except InvalidOperation:
        raise ValueError(f"{text!r} is not a number") from None
    if not value.is_finite() or value.copy_abs() >= 2**62 // SECOND:
        raise ValueError(f"{text!r} is not a time in seconds")
    return int((value * SECOND).to_integral_value())


def format_seconds(nanoseconds: int) -> str:
    whole, fraction = divmod(abs(int(nanoseconds)), SECOND)
    return f"{'-' if nanoseconds < 0 else ''}{whole}.{fraction:09d}"

"""Estimates with no more digits than their intervals support."""

import math


def with_interval(value: float, low: float, high: float) -> tuple[str, str]:
    """The value and its interval, with no digits beyond what the interval's width supports.

    >>> with_interval(11.8123, 9.6123, 14.0123)
    ('+11.8', '9.6 to 14.0')
    """
    middle, *ends = (to_precision(number, high - low) for number in (value, low, high))
    return "+" * (float(middle.replace(",", "")) > 0) + middle, " to ".join(ends)


def to_precision(number: float, width: float) -> str:
    """To the second digit of half an interval's `width`."""
    digits = min(1 - math.floor(math.log10(max(width / 2, 1e-12))), 6 if abs(number) > 1e-3 else 12)
    return f"{round(number, digits) + 0.0:,.{max(digits, 0)}f}"

"""Lengths of time in words."""

_UNITS = {"week": 604_800, "day": 86_400, "hour": 3600, "minute": 60, "second": 1}


def duration(seconds: float) -> str:
    """In the largest unit that makes it a whole number, or at least two.

    >>> duration(604_800), duration(10 * 86_400), duration(5400), duration(8 * 604_800)
    ('1 week', '10 days', '90 minutes', '8 weeks')
    """
    for name, size in _UNITS.items():
        count = seconds / size
        is_whole = count >= 0.99 and abs(count - round(count)) < 0.01
        if is_whole or (count >= 2 and name != "week") or size == 1:
            return f"{round(count):,} {name}{'s' * (round(count) != 1)}"
    raise AssertionError


def period_name(seconds: float) -> str:
    """
    >>> period_name(604_800), period_name(30 * 86_400)
    ('week', 'month')
    """
    return "month" if seconds == 30 * 86_400 else duration(seconds).removeprefix("1 ")

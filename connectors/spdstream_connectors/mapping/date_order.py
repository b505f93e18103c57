"""Which of day, month and year comes first in a date such as 03/04/26."""

import datetime
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Literal

Order = Literal["day-first", "month-first", "year-first"]
ORDERS: tuple[Order, ...] = ("day-first", "month-first", "year-first")
THREE_NUMBERS = r"(?P<one>\d\d?)(?P<mark>[./-])(?P<two>\d\d?)[./-](?P<three>\d{4}|\d\d?)"


def full_year(digits: str) -> int:
    """Two digits stand for 1969 to 2068, as in POSIX."""
    year = int(digits)
    return year if len(digits) == 4 else year + (2000 if year < 69 else 1900)


def readings(found: re.Match[str]) -> dict[Order, datetime.date]:
    """The date under each order that makes it one."""
    one, two, three = found["one"], found["two"], found["three"]
    parts = zip(ORDERS, [(three, two, one), (three, one, two), (one, two, three)], strict=True)
    dates = {}
    for order, (year, month, day) in parts:
        with suppress(ValueError):
            if len(year) > 1 and len(day) <= 2:
                dates[order] = datetime.date(full_year(year), int(month), int(day))
    return dates


class OrderEvidence:
    """The orders that fit every date seen so far, each with the first and last date that it gives."""

    def __init__(self) -> None:
        self._spans = dict.fromkeys(ORDERS, (datetime.date.max, datetime.date.min))

    @property
    def possible(self) -> list[Order]:
        return list(self._spans)

    def observe(self, dates: Iterable[re.Match[str]]) -> None:
        for found in dates:
            fitting = {order: date for order, date in readings(found).items() if order in self._spans}
            if found["mark"] == ".":  # nobody writes the month first with dots
                fitting.pop("month-first", None)
            if fitting:
                spans = {order: (*self._spans[order], date) for order, date in fitting.items()}
                self._spans = {order: (min(low, new), max(high, new)) for order, (low, high, new) in spans.items()}
            if len(self._spans) == 1:
                return
        if "year-first" in self._spans and any(map(self._beats_year_first, self._spans)):
            del self._spans["year-first"]

    def _beats_year_first(self, order: Order) -> bool:
        """Nearly every 14/03/26 could be in 2014. That reading, being rare, is dropped if it fits no better."""
        today = datetime.date.today()
        (length, reach), (its_length, its_reach) = (
            (last - first, max(abs(first - today), abs(last - today)))
            for first, last in (self._spans[order], self._spans["year-first"])
        )
        return length <= its_length and reach < its_reach

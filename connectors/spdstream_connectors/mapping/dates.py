"""Reads times as logs spell them."""

import calendar
import datetime
import re
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from spdstream.data.limits import Refused, quoted
from spdstream.data.times import to_seconds

Order = Literal["day-first", "month-first"]

_TIME = (
    r"(?:[T ,:]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)? ?"
    r"(?P<zone>z|utc|gmt|[+-]\d\d:?(?:\d\d)?)?)?"
)
_DAYS = [
    r"(?P<one>\d\d?)[./-](?P<two>\d\d?)[./-](?P<year>\d{4}|\d\d)",
    r"(?P<year>\d{4})[./-](?P<month>\d\d?)(?:[./-](?P<day>\d\d?))?",
    r"(?P<year>\d{4})(?:m(?P<month>\d\d?)|-?q(?P<quarter>[1-4]))",
    r"(?P<month>\d\d?)[/-](?P<year>\d{4})",
    r"(?:[a-z]{3,9},? )?(?:(?P<day>\d\d?)\.?[ /-]?)?(?P<name>[a-z]{3,9})[.,]?[ /-]?(?P<year>\d{4}|\d\d)",
    r"(?:[a-z]{3,9},? )?(?P<name>[a-z]{3,9})\.? (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{4})",
]
_SPELLINGS = [re.compile(day + _TIME, re.IGNORECASE) for day in _DAYS]
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")


def epoch_seconds(numbers: np.ndarray) -> np.ndarray:
    """`Dates.seconds` for a column of numbers, with NaN for those that need a closer look, such as 20260403."""
    size = np.abs(numbers := numbers.astype(float))
    unit = 1000.0 ** np.searchsorted([1e11, 1e14, 1e17], size, "right") if (size >= 1e11).any() else 1.0
    return np.where((size < 1e20) & ((numbers < 19e6) | (numbers >= 21e6)), numbers / unit, np.nan)


class Dates:
    """`order` is which of day and month comes first in 03/04/2026, once that is given or some cell has shown it."""

    def __init__(self, order: Order | None = None) -> None:
        self.order = order
        self.doubt: str | None = None  # a cell that could be either

    def learn(self, values: Iterable[Any]) -> None:
        for value in values if self.order is None else ():
            if isinstance(value, str) and (found := _SPELLINGS[0].fullmatch(value.strip())):
                one, two = int(found["one"]), int(found["two"])
                if max(one, two) > 12 or "." in value[:3]:  # nobody writes the month first with dots
                    self.order = "month-first" if two > 12 else "day-first"
                    return
                self.doubt = self.doubt or (value if one != two else None)

    def seconds(self, value: Any, field: str = "time") -> float:
        if value is None:
            raise Refused(f"{field} is missing")
        text = (
            value.strip()[:80]
            if isinstance(value, str)
            else f"{value:.0f}"
            if type(value) in (int, float) and value % 1 == 0
            else ""
        )
        try:
            if compact := _COMPACT.fullmatch(text):
                return to_seconds("-".join(compact.groups()))
            found = (
                None
                if text[10:11] == "T" and text[4:5] == "-"
                else next(filter(None, (s.fullmatch(text) for s in _SPELLINGS)), None)
            )
            # 2026.05 could be a number, which orders the same way.
            return (
                self._spelt(found.groupdict(), text)
                if found and not re.fullmatch(r"\d+\.\d+", text)
                else to_seconds(value, field)
            )
        except Refused:
            raise
        except ValueError:
            raise Refused(
                f"{field} {quoted(value)} is no date"
                + (f" with the {self.order.replace('-', ' ')}" if self.order else "")
            ) from None

    def _spelt(self, parts: dict[str, Any], text: str) -> float:
        month, day = parts.get("month"), parts.get("day") or 1
        if parts.get("one"):
            if self.order is None and int(parts["one"]) != int(parts["two"]):
                raise Refused(
                    f"the time {quoted(text)} could be read either way; set --date-order day-first or month-first"
                )
            day, month = (parts["one"], parts["two"])[:: -1 if self.order == "month-first" else 1]
        elif parts.get("name"):
            month = _MONTHS.index(parts["name"][:3].lower()) + 1
        elif parts.get("quarter"):
            month = 3 * int(parts["quarter"]) - 2
        year, hour = int(parts["year"]), int(parts["hour"] or 0)
        year += 0 if len(parts["year"]) == 4 else 2000 if year < 69 else 1900
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm") if parts["half"] else hour
        moment = datetime.datetime(year, int(month or 0), int(day), hour, int(parts["minute"] or 0))
        zone = (parts["zone"] or "").replace(":", "")
        ahead = int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[3:] or 0)) if zone[:1] in ("+", "-") else 0
        return calendar.timegm(moment.timetuple()) + float((parts["second"] or "0").replace(",", ".")) - ahead

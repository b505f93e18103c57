"""Times that are too small to be epoch seconds, as they count days or hours from a start of the log's own."""

import math
import re
from typing import Literal, cast

import numpy as np

from spdstream.data.limits import Refused, quoted
from spdstream.data.times import DATED, LOCAL, ZONED

TimeUnit = Literal["second", "minute", "hour", "day", "week", "month"]
COUNTS_BELOW = 1e8
_DAY = 86_400
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": _DAY, "week": 7 * _DAY, "month": 365.25 / 12 * _DAY}
_LONGEST = 5e9  # seconds. Past it, the number is a code such as 202611, which skips at the end of a year
_SERIAL_OF_1970, _SERIAL_OF_1990 = 25_569, 32_874  # a spreadsheet counts days from 1900


def unit_in(name: str | None) -> TimeUnit | None:
    """The one that a field's name gives, as in `studyDay` or `weeks_since_signup`, but not `time_of_day`."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name or "").lower())
    units = {word.removesuffix("s") for word in words} & _SECONDS.keys()
    return cast(TimeUnit, units.pop()) if len(units) == 1 and "of" not in words else None


class CountedTime:
    def __init__(self, unit: TimeUnit | None) -> None:
        self._unit = unit
        self._low, self._high = math.inf, -math.inf  # of the counts that were left as seconds

    def scale(self, seconds: np.ndarray, forms: np.ndarray) -> None:
        """In place. A whole day is like a date."""
        if self._unit == "second" or not (counts := (np.abs(seconds) < COUNTS_BELOW) & (forms == ZONED)).any():
            return
        length = _SECONDS[self._unit] if self._unit else 0
        scaled = counts & (np.abs(seconds) * length < _LONGEST) & bool(length)
        left, numbers = seconds[counts & ~scaled], seconds[scaled]
        self._low, self._high = left.min(initial=self._low), left.max(initial=self._high)
        if self._unit == "day":
            forms[scaled] = np.where(numbers % 1 == 0, DATED, LOCAL)
            numbers -= _SERIAL_OF_1970 * (numbers >= _SERIAL_OF_1990)
        seconds[scaled] = np.round(numbers * length, 3)

    def require_span(self, least: float, field: str | None, purpose: str) -> None:
        """Refuse counts of no known unit that would span less than `least` if they were seconds."""
        if 0 < self._high - self._low < least:
            cure = "write them as dates" if self._unit else "say what they count with --time-unit, or write dates"
            raise Refused(
                f"the times in {quoted(field)} run from {self._low:.10g} to {self._high:.10g}, which as seconds is "
                f"too short for {purpose}; {cure}"
            )

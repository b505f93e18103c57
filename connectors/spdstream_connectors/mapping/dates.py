"""Reads times as logs spell them."""

import calendar
import datetime
import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from spdstream.data.columns import Coded, Problems, converted
from spdstream.data.limits import Refused, quoted
from spdstream.data.times import DATED, LOCAL, ZONED, read_time, zone_named
from spdstream_connectors.mapping.counted_time import CountedTime, TimeUnit
from spdstream_connectors.mapping.date_order import THREE_NUMBERS, Order, OrderEvidence, full_year, readings

# Hours ahead of UTC. Names that several zones share, such as CST and IST, are refused.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONES |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
# dateutil reads only the day: it takes GMT+0100 as west of Greenwich, and drops a zone that it does not know.
_TIME = (
    r"(?:(?:[T ,:_-]+| at )(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.? ?m\.?)? ?"
    r"(?:(?:utc|gmt)?(?P<offset>[+-]\d\d?(?::?\d\d)?)(?: [a-z]{3,5}| \([a-z ]+\))?"
    rf"|(?P<zone>{'|'.join(_ZONES)}))? ?(?:\[?(?P<place>[a-z]+/[\w/+-]+)\]?|\[utc\])?)?"
)
# A day that has a month's name, or else starts or ends with its year, is in no doubtful order.
_PLAIN_DAY = (
    r"(?P<day>\d{4}(?:[./m-]\d\d?(?:[./-]\d\d?)?|-?q\d)|\d\d?[/-]\d{4}"
    r"|[^:]*?(?:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)[^:]*?)"
)
_SPELLINGS = [re.compile(day + _TIME, re.IGNORECASE) for day in (THREE_NUMBERS, _PLAIN_DAY)]
_YEAR_LAST = re.compile(r"([A-Za-z]{3} [A-Za-z]{3} \d\d?)( \d\d:.+?)( \d{4})")  # as `date` and Java's Date print
_FILLERS = (datetime.datetime(1, 1, 1), datetime.datetime(2, 3, 15, 1))
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    r"(?:[ _-]?([01]\d|2[0-3])([0-5]\d)(?:([0-5]\d)(?:\.(\d+)|(\d{3}))?)?)?"
)
_COMPACT_DIGITS = (8, 12, 14, 17)  # to the day, the minute, the second and the millisecond
_EPOCH_SECONDS = re.compile(r"[1-9][0-9]{8,9}(?:\.[0-9]{1,20})?")  # too long for a day, and too short for a minute
_LONGEST = 100
_DAY = 86_400
_QUARTER_HOUR = 900  # clocks change on one


def epoch_seconds(numbers: np.ndarray) -> np.ndarray:
    """`Dates.seconds` for a column of numbers, with NaN for those that need a closer look, such as 20260403."""
    size = np.abs(numbers := numbers.astype(float))
    unit = 1000.0 ** np.searchsorted([1e11, 1e14, 1e17], size, "right") if (size >= 1e11).any() else 1.0
    plain, low, high = size < 1e20, numbers.min(initial=np.inf), numbers.max(initial=0)
    for first, stop in ((19 * 10.0 ** (digits - 2), 21 * 10.0 ** (digits - 2)) for digits in _COMPACT_DIGITS):
        if not (high < first or low >= stop):
            plain &= (numbers < first) | (numbers >= stop)
    return np.where(plain, numbers / unit, np.nan)


class WrittenTimes(NamedTuple):
    """Times as they were written: `seconds` count one with no zone as if it were UTC, and `forms` tell which have."""

    seconds: np.ndarray
    forms: np.ndarray

    @classmethod
    def of(cls, column: Coded, read: Callable[[Any], tuple[float, int]], problems: Problems) -> "WrittenTimes":
        found = converted(column, read, problems)
        seconds, forms = np.array([pair or (np.nan, ZONED) for pair in found.values]).reshape(-1, 2).T
        return cls(seconds[found.codes], forms.astype(np.int8)[found.codes])


class Dates:
    """`order` is what comes first in 03/04/26, once that is given or the cells have shown it.

    `forms` are those of the times that it has placed. With `only_midnights`, a time is no more than its date.
    """

    def __init__(self, order: Order | None = None, zone: str | None = None, unit: TimeUnit | None = None) -> None:
        self.order, self.counted = order, CountedTime(unit)
        self._zone = zone_named(zone or "UTC")
        self.forms: set[int] = set()
        self.only_midnights = False
        self.doubt: str | None = None  # a cell that could be read in several ways
        self._evidence = OrderEvidence()

    def learn(self, values: Iterable[Any]) -> None:
        if self.order is not None:
            return
        texts = (value for value in values if type(value) is str and not _EPOCH_SECONDS.fullmatch(value))
        found = list(filter(None, (_SPELLINGS[0].fullmatch(_text(text)) for text in texts)))
        if found:
            self._evidence.observe(found)
            self.doubt = self.doubt or next((date[0] for date in found if len(set(readings(date).values())) > 1), None)
            self.order = possible[0] if len(possible := self._evidence.possible) == 1 else None

    def placed(self, moments: WrittenTimes) -> np.ndarray:
        """Seconds since 1970. A date alone is its midnight in the zone."""
        seconds, forms = moments
        read = ~np.isnan(seconds)
        self.forms.update(form for form in (ZONED, LOCAL) if ((forms == form) & read).any())
        if self._zone is datetime.UTC or not (local := (forms != ZONED) & read).any():
            return seconds
        seconds = seconds.copy()
        seconds[local] -= self._offsets(seconds[local])
        return seconds

    def of_outcomes(self, moments: WrittenTimes) -> tuple[np.ndarray, np.ndarray]:
        """Their times, and which have only a date. Those are at its midnight in UTC, and the ledger places them."""
        dated = (moments.forms == DATED) | self.only_midnights
        placed = self.placed(WrittenTimes(np.where(dated, np.nan, moments.seconds), moments.forms))
        return np.where(dated, np.round(moments.seconds / _DAY) * _DAY, placed), dated

    def are_midnights(self, moments: WrittenTimes) -> bool:
        """By their own clock, or by the zone's."""
        seconds, forms = (column[~np.isnan(moments.seconds)] for column in moments)
        days = np.round(seconds / _DAY) * _DAY
        return bool(((seconds == days) | ((forms == ZONED) & (seconds == days - self._offsets(days)))).all())

    def _offsets(self, local: np.ndarray) -> np.ndarray:
        """How far the zone's clock is ahead of UTC when it shows these times. An hour that repeats is the first."""
        quarters, places = np.unique(local.clip(-6e10, 1e11) // _QUARTER_HOUR, return_inverse=True)
        start = datetime.datetime(1970, 1, 1)
        found = (self._zone.utcoffset(start + datetime.timedelta(seconds=q * _QUARTER_HOUR)) for q in quarters.tolist())
        return np.array([offset.total_seconds() if offset else 0.0 for offset in found])[places]

    def seconds(self, value: Any) -> float:
        seconds, form = self.read(value)
        return float(self.placed(WrittenTimes(np.array([seconds]), np.array([form])))[0])

    def read(self, value: Any, field: str = "time") -> tuple[float, int]:
        """As `read_time` does, in any spelling."""
        if value is None:
            raise Refused(f"{field} is missing")
        if type(value) is str and _EPOCH_SECONDS.fullmatch(value):
            return float(value), ZONED
        text = _text(value)
        try:
            if compact := _COMPACT.fullmatch(text):
                *whole, fraction, millis = compact.groups("")
                moment = datetime.datetime(*(int(part or 0) for part in whole))  # type: ignore[arg-type]
                seconds = calendar.timegm(moment.timetuple()) + float(f"0.{fraction}{millis}")
                return seconds, LOCAL if compact[4] else DATED
            if text[10:11] == "T" and text[4:5] == "-" and " " not in text:
                return read_time(value, field)
            found = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
            # 2026.05 could be a number, which orders the same way.
            return self._spelt(found) if found and not re.fullmatch(r"\d+\.\d+", text) else read_time(value, field)
        except Refused:
            raise
        except (ValueError, ArithmeticError):
            how = f" with the {self.order.replace('-', ' ')}" if self.order else ""
            raise Refused(f"{field} {quoted(value)} is no date{how}") from None

    def _spelt(self, found: re.Match[str]) -> tuple[float, int]:
        parts = found.groupdict()
        day, is_a_day = (self._in_order(found), True) if "one" in parts else _day(parts["day"])
        hour = int(parts["hour"] or 0)
        hour = hour % 12 + 12 * (parts["half"].lower() == "p") if parts["half"] else hour
        moment = datetime.datetime.combine(day, datetime.time(hour, int(parts["minute"] or 0)))
        seconds = float((parts["second"] or "0").replace(",", "."))
        seconds += calendar.timegm(moment.timetuple())
        if parts["offset"] or parts["zone"] or parts["place"] or found[0].lower().endswith("[utc]"):
            return seconds - _ahead_of_utc(parts, moment), ZONED
        return seconds, DATED if is_a_day and not parts["hour"] else LOCAL

    def _in_order(self, found: re.Match[str]) -> datetime.date:
        possible = [self.order] if self.order else self._evidence.possible
        dates = {order: date for order, date in readings(found).items() if order in possible}
        if not dates:
            raise ValueError
        if len(set(dates.values())) > 1:
            choices = " or ".join(f"{order} for {date}" for order, date in dates.items())
            raise Refused(f"the time {quoted(found[0])} could be read in several ways; set --date-order {choices}")
        return next(iter(dates.values()))


def _text(value: Any) -> str:
    """With every run of spaces as one plain space: Java and browsers put U+202F before `PM`."""
    if isinstance(value, str):
        text = " ".join(value[: 10 * _LONGEST].split())[:_LONGEST]
        return "{0}{2}{1}".format(*found.groups()) if (found := _YEAR_LAST.fullmatch(text)) else text
    if type(value) in (int, float) and abs(value) < 1e20:
        return str(int(value)) if value % 1 == 0 else repr(value) if value > 1e13 else ""
    return ""


@lru_cache(4096)
def _day(text: str) -> tuple[datetime.date, bool]:
    """Its first day, and whether it is just that one. dateutil fills in what is left out, which two fillers expose."""
    from dateutil.parser import parse

    if quarter := re.fullmatch(r"(\d{4})-?[qQ]([1-4])", text):
        return datetime.date(int(quarter[1]), 3 * int(quarter[2]) - 2, 1), False
    if month := re.fullmatch(r"([A-Za-z]+-)(\d\d)", text):  # as a spreadsheet saves one
        text = f"{month[1]}{full_year(month[2])}"
    dashed = re.sub(r"(?<=\d)[mM.](?=\d)", "-", text)
    one, other = (parse(dashed, default=filler, ignoretz=True) for filler in _FILLERS)
    if (one.year, one.month) != (other.year, other.month) or one.hour == other.hour:
        raise ValueError
    return one.date(), one.day == other.day


def _ahead_of_utc(parts: dict[str, Any], moment: datetime.datetime) -> float:
    """In seconds."""
    if offset := parts["offset"]:
        digits = offset[1:].replace(":", "")
        hours, minutes = (digits, "0") if len(digits) <= 2 else (digits[:-2], digits[-2:])
        return int(f"{offset[0]}1") * (3600 * int(hours) + 60 * int(minutes))
    if parts["place"] and not parts["zone"]:
        return (zone_named(parts["place"]).utcoffset(moment) or datetime.timedelta()).total_seconds()
    return 3600 * _ZONES[(parts["zone"] or "z").lower()]

"""Moments as seconds since 1970, and the zones in which they are written."""

import datetime
import re
import zoneinfo
from decimal import Decimal
from numbers import Real
from typing import Any

from spdstream.data.limits import Refused, quoted

ZONED, LOCAL, DATED = range(3)  # a moment; a time of day with no zone; a date alone

_LATEST = 1e11  # the year 5138; larger numbers count a finer unit
_NUMBER = re.compile(r"-?[0-9]{1,19}(\.[0-9]{1,20})?")
_COMPACT_DATE = re.compile(r"[1-9][0-9]{3}(0[1-9]|1[0-2])(0[1-9]|[12][0-9]|3[01])")
_WITH_ZONE = re.compile(r"(.+)\[([^\]]+)\]")  # as in RFC 9557, and from Java's ZonedDateTime
_OFFSET = re.compile(r"([+-])([01][0-9]|2[0-3])(?::?([0-5][0-9]))?")
_EPOCH = datetime.datetime(1970, 1, 1)


def to_seconds(value: Any, field: str = "time") -> float:
    """ISO 8601, a date, or epoch seconds or milliseconds. A time without a zone is taken as UTC.

    Given its own result, it gives the same again.

    >>> to_seconds("1970-01-02T01:00:00+01:00"), to_seconds(1700000000000)
    (86400.0, 1700000000.0)
    """
    return read_time(value, field)[0]


def read_time(value: Any, field: str = "time") -> tuple[float, int]:
    """Its seconds as `to_seconds` gives them, and whether it is ZONED, LOCAL or DATED."""
    seconds, form = _read(value, field)
    if seconds >= _LATEST:
        raise Refused(f"{field} must be before the year 5138; got {quoted(value)}")
    return seconds, form


def recorded_time(value: Any) -> float | str:
    """A caller's time as its record holds it. What has no zone stays text, so that the learner's zone applies.

    A `datetime` with no zone is local, as it is everywhere in Python.

    >>> recorded_time("2026-03-14 15:30"), recorded_time(datetime.date(2026, 3, 14)), recorded_time("1970-01-02T00Z")
    ('2026-03-14T15:30:00', '2026-03-14', 86400.0)
    """
    seconds, form = read_time(value)
    if form == ZONED:
        return seconds
    if isinstance(value, datetime.datetime):
        try:
            return datetime.datetime.timestamp(value)  # pandas's own would take it as UTC
        except (ValueError, OverflowError, OSError):
            raise Refused(f"time is no moment of this machine's clock; got {quoted(value)}") from None
    moment = _EPOCH + datetime.timedelta(seconds=seconds)
    return (moment.date() if form == DATED else moment).isoformat()


def to_bound(value: Any, field: str) -> float:
    """An end of a stretch, which may be as far off as 9999-12-31. Convert it once, where it is used.

    >>> to_bound("19700102", "since"), to_bound("9999-12-31", "until") > 2e11
    (86400.0, True)
    """
    is_a_date = isinstance(value, str) and _COMPACT_DATE.fullmatch(value)
    return _read(f"{value}T00" if is_a_date else value, field)[0]


def _read(value: Any, field: str) -> tuple[float, int]:
    moment = value
    if isinstance(value, str) and len(text := value.strip()) < 100:
        try:
            moment = float(text) if _NUMBER.fullmatch(text) else _from_iso(text)
        except Refused:
            raise
        except ValueError:
            moment = None
    if isinstance(moment, datetime.datetime):
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp(), ZONED if moment.tzinfo else LOCAL
    if isinstance(moment, datetime.date):
        return datetime.datetime.combine(moment, datetime.time(), datetime.UTC).timestamp(), DATED
    if isinstance(moment, Real | Decimal) and not isinstance(moment, bool) and -1e20 < float(moment) < 1e20:
        return next(float(moment) / unit for unit in (1, 1e3, 1e6, 1e9) if abs(float(moment)) < _LATEST * unit), ZONED
    raise Refused(f"{field} must be ISO 8601 or epoch seconds; got {quoted(value)}")


def zone_named(name: str) -> datetime.tzinfo:
    """An IANA name, or an offset such as -08:00."""
    if name.upper() in ("UTC", "Z"):
        return datetime.UTC
    if offset := _OFFSET.fullmatch(name):
        ahead = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return datetime.timezone(-ahead if offset[1] == "-" else ahead)
    try:
        return zoneinfo.ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise Refused(f"the time zone {quoted(name)} is not known here; pip install tzdata has them all") from None


def _from_iso(text: str) -> datetime.date:
    """An offset outranks a zone's name, which leaves an hour in doubt each autumn."""
    if len(text) <= len("2026-03-14") and "T" not in text:
        return datetime.date.fromisoformat(text)
    named = _WITH_ZONE.fullmatch(text)
    moment = datetime.datetime.fromisoformat(named[1] if named else text.removesuffix(" UTC"))
    if moment.tzinfo or not (named or text.endswith(" UTC")):
        return moment
    return moment.replace(tzinfo=zone_named(named[2] if named else "UTC"))

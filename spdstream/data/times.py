"""Moments as seconds since 1970, in UTC."""

import datetime
import re
import zoneinfo
from decimal import Decimal
from numbers import Real
from typing import Any

from spdstream.data.limits import Refused, quoted

_LATEST = 1e11  # the year 5138; larger numbers count a finer unit
_NUMBER = re.compile(r"-?[0-9]{1,19}(\.[0-9]{1,20})?")
_COMPACT_DATE = re.compile(r"[1-9][0-9]{3}(0[1-9]|1[0-2])(0[1-9]|[12][0-9]|3[01])")
_WITH_ZONE = re.compile(r"(.+)\[([^\]]+)\]")  # as in RFC 9557, and from Java's ZonedDateTime


def to_seconds(value: Any, field: str = "time") -> float:
    """ISO 8601, a date, or epoch seconds or milliseconds. A time without a zone is taken as UTC.

    Given its own result, it gives the same again.

    >>> to_seconds("1970-01-02T01:00:00+01:00"), to_seconds(1700000000000)
    (86400.0, 1700000000.0)
    """
    if (seconds := _seconds(value, field)) >= _LATEST:
        raise Refused(f"{field} must be before the year 5138; got {quoted(value)}")
    return seconds


def to_bound(value: Any, field: str) -> float:
    """An end of a stretch, which may be as far off as 9999-12-31. Convert it once, where it is used.

    >>> to_bound("19700102", "since"), to_bound("9999-12-31", "until") > 2e11
    (86400.0, True)
    """
    is_a_date = isinstance(value, str) and _COMPACT_DATE.fullmatch(value)
    return _seconds(f"{value}T00" if is_a_date else value, field)


def _seconds(value: Any, field: str) -> float:
    moment = value
    if isinstance(value, str) and len(text := value.strip()) < 100:
        try:
            moment = float(text) if _NUMBER.fullmatch(text) else _from_iso(text)
        except Refused:
            raise
        except ValueError:
            moment = None
    if isinstance(moment, datetime.datetime):
        return (moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)).timestamp()
    if isinstance(moment, datetime.date):
        return datetime.datetime.combine(moment, datetime.time(), datetime.UTC).timestamp()
    if isinstance(moment, Real | Decimal) and not isinstance(moment, bool) and -1e20 < float(moment) < 1e20:
        return next(float(moment) / unit for unit in (1, 1e3, 1e6, 1e9) if abs(float(moment)) < _LATEST * unit)
    raise Refused(f"{field} must be ISO 8601 or epoch seconds; got {quoted(value)}")


def zone_named(name: str) -> datetime.tzinfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise Refused(f"the time zone {quoted(name)} is not known here; pip install tzdata has them all") from None


def _from_iso(text: str) -> datetime.datetime:
    """An offset outranks a zone's name, which leaves an hour in doubt each autumn."""
    named = _WITH_ZONE.fullmatch(text)
    moment = datetime.datetime.fromisoformat(named[1] if named else text.removesuffix(" UTC"))
    return moment.replace(tzinfo=zone_named(named[2])) if named and not moment.tzinfo else moment

"""Moments as seconds since 1970, in UTC."""

import datetime
import re
from decimal import Decimal
from numbers import Real
from typing import Any

from spdstream.data.limits import Refused, quoted

_LATEST = 1e11  # the year 5138; larger numbers count a finer unit
_NUMBER = re.compile(r"-?[0-9]{1,19}(\.[0-9]{1,20})?")


def to_seconds(value: Any, field: str = "time") -> float:
    """ISO 8601, a date, or epoch seconds or milliseconds. A time without a zone is taken as UTC.

    >>> to_seconds("1970-01-02T01:00:00+01:00"), to_seconds(1700000000000)
    (86400.0, 1700000000.0)
    """
    moment = value
    if isinstance(value, str) and len(text := value.strip()) < 60:
        try:
            moment = (
                float(text) if _NUMBER.fullmatch(text) else datetime.datetime.fromisoformat(text.removesuffix(" UTC"))
            )
        except ValueError:
            moment = None
    if isinstance(moment, datetime.datetime):
        return (moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)).timestamp()
    if isinstance(moment, datetime.date):
        return datetime.datetime.combine(moment, datetime.time(), datetime.UTC).timestamp()
    if isinstance(moment, Real | Decimal) and not isinstance(moment, bool) and -1e20 < float(moment) < 1e20:
        return next(float(moment) / unit for unit in (1, 1e3, 1e6, 1e9) if abs(float(moment)) < _LATEST * unit)
    raise Refused(f"{field} must be ISO 8601 or epoch seconds; got {quoted(value)}")

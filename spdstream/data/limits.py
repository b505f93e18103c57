"""What input is refused, and how a refusal is described."""

import math
import reprlib
from dataclasses import dataclass
from enum import StrEnum
from numbers import Integral, Real
from typing import Any


class Reason(StrEnum):
    """Why a record was refused. A closed set, because it labels a metric."""

    MALFORMED = "malformed"
    MISSING_FIELD = "missing_field"
    BAD_VALUE = "bad_value"
    REWARD_RANGE = "reward_range"
    LIMIT = "limit"


class Refused(ValueError):
    """Input that cannot be learned from."""

    def __init__(self, message: str, reason: Reason = Reason.BAD_VALUE) -> None:
        super().__init__(message)
        self.reason = reason


@dataclass(frozen=True)
class Limits:
    """Bounds on input. Past one, that transition, record or request is refused.

    Parameters
    ----------
    max_states
        The most distinct states.
    max_actions
        The most distinct actions.
    max_label_bytes
        The longest state, action or text in a field.
    max_record_bytes
        The largest record.
    max_request_bytes
        The largest HTTP request.
    max_reward
        The largest size of a reward.
    max_horizon_pairs
        The most that the horizon times the pairs, or times the states, may be.

    Examples
    --------
    >>> from spdstream import SPD
    >>> SPD(limits=Limits(max_reward=100.0)).learn_one(("low", "order", "full", 250))
    Traceback (most recent call last):
    spdstream.data.limits.Refused: reward 250 is past the limit max_reward (100)
    """

    max_states: int = 1_000_000
    max_actions: int = 10_000
    max_label_bytes: int = 256
    max_record_bytes: int = 1 << 20
    max_request_bytes: int = 16 << 20
    max_reward: float = 1e15
    max_horizon_pairs: int = 10_000_000

    def exceeded(self, name: str, what: str) -> Refused:
        limit = getattr(self, name)
        shown = f"{limit:g}" if isinstance(limit, float) else limit
        return Refused(f"{what} is past the limit {name} ({shown})", Reason.LIMIT)


_short = reprlib.Repr()
_short.maxstring = _short.maxother = _short.maxlong = 60
_short.maxlevel = 2


def quoted(value: Any) -> str:
    """A user's value, short and with control characters escaped, for a message."""
    try:
        return _short.repr(value)
    except ValueError:  # Python will not print an integer of thousands of digits
        return "a huge number"


def whole_setting(name: str, value: Any, low: int, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        bounds = f"at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be a whole number, {bounds}; got {quoted(value)}")
    return int(value)


def number_setting(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number; got {quoted(value)}")
    if not low <= float(value) <= high:
        bounds = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{name} must be {bounds}; got {quoted(value)}")
    return float(value)


def positive_setting(name: str, value: Any) -> float:
    if number_setting(name, value) <= 0:
        raise ValueError(f"{name} must be above 0; got {quoted(value)}")
    return float(value)


def discount_setting(gamma: Any, horizon: int | None) -> float:
    if number_setting("gamma", gamma, 0, 1) == 1 and horizon is None:
        raise ValueError("gamma must be below 1 unless there is a horizon")
    return float(gamma)

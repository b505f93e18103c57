"""The JSON records of decisions and outcomes. They may share a topic with ordinary transitions."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

import msgspec

from spdstream.data.limits import Limits, Reason, Refused, quoted
from spdstream.data.times import recorded_time
from spdstream.data.units import unit_text
from spdstream.deciding.arms import Arm

TAG = "spdstream"
MAX_METRICS = 20
_METRIC_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")
Share = Annotated[float, msgspec.Meta(ge=0, le=1)]


class DecisionRecord(msgspec.Struct, tag_field=TAG, tag="decision", omit_defaults=True, gc=False):
    """`probabilities` are those of `actions` within the unit's arm. `shares` are the learned and explorer shares
    that placed the unit, and `value` is what the policy expected of its state. `past` holds the fields of the unit's
    past that the policy's rules read. An old log may give only the `probability` of the action that it took.
    """

    unit: Any
    time: Any
    state: Any
    action: Any
    decision_id: Any = None
    arm: Arm | None = None
    policy_version: int = 0
    default: Any = None
    allowed: tuple[Any, ...] | None = None
    actions: tuple[Any, ...] = ()
    probabilities: tuple[Share, ...] = ()
    shares: tuple[Share, Share] | None = None
    value: float | None = None
    period: int | None = None
    phase: int = 0
    past: Mapping[str, float | None] | None = None
    probability: Annotated[float, msgspec.Meta(gt=0, le=1)] | None = None


class OutcomeRecord(msgspec.Struct, tag_field=TAG, tag="outcome", omit_defaults=True, gc=False):
    unit: Any
    time: Any
    reward: float = 0.0
    done: bool = False
    id: Any = None
    decision_id: Any = None
    metrics: dict[str, float] | None = None


_DECODER = msgspec.json.Decoder(DecisionRecord | OutcomeRecord)


def _plain(value: Any) -> Any:
    """NumPy's and pandas's values, as JSON holds them."""
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    for method in ("to_dict", "tolist", "isoformat"):
        if hasattr(value, method):
            return getattr(value, method)()
    if hasattr(value, "items"):
        return dict(value)
    raise Refused(f"a value of the type {type(value).__name__} cannot be recorded")


encode_record = msgspec.json.Encoder(enc_hook=_plain, decimal_format="number").encode


def decode_record(value: bytes) -> DecisionRecord | OutcomeRecord:
    try:
        return _DECODER.decode(value)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Refused(f"not a record of a decision or an outcome: {error}", Reason.MALFORMED) from None


def _amount(value: Any, field: str, limits: Limits) -> float:
    if isinstance(value, str | bytes) or not hasattr(value, "__float__") or float(value) != float(value):
        raise Refused(f"{field} must be a finite number; got {quoted(value)}")
    if abs(float(value)) > limits.max_reward:
        raise limits.exceeded("max_reward", f"{field} {float(value):g}")
    return float(value)


def checked_metrics(metrics: Any, limits: Limits) -> dict[str, float] | None:
    if metrics is None:
        return None
    if not isinstance(metrics, Mapping) or len(metrics) > MAX_METRICS:
        raise Refused(f"metrics must map at most {MAX_METRICS} names to numbers; got {quoted(metrics)}")
    for name in metrics:
        if not (isinstance(name, str) and _METRIC_NAME.fullmatch(name)):
            raise Refused(
                f"a metric's name is a letter and up to 39 letters, digits or underscores; got {quoted(name)}"
            )
    return {name: _amount(value, f"the metric {name}", limits) for name, value in metrics.items()} or None


def outcome_record(
    unit: Any, reward: Any, done: Any, time: Any, name: Any, decision_id: Any, limits: Limits, metrics: Any = None
) -> bytes:
    """Checks what a caller gave."""
    reward = _amount(reward, "reward", limits)
    if done not in (0, 1):
        raise Refused(f"done must be true or false; got {quoted(done)}")
    record = OutcomeRecord(
        unit_text(unit),
        recorded_time(time),
        reward,
        bool(done),
        None if name is None else unit_text(name, "id"),
        None if decision_id is None else unit_text(decision_id, "decision_id"),
        checked_metrics(metrics, limits),
    )
    return encode_record(record)


def outcome_name(time: float | str, reward: Any) -> str:
    """The start of an id for an outcome that has none. Like ones are then numbered."""
    return f"{time}:{_amount(reward, 'reward', Limits())!r}"

"""The JSON records of decisions and outcomes. They may share a topic with ordinary transitions."""

from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np

from spdstream.data.columns import Coded, Column
from spdstream.data.limits import Limits, Reason, Refused, quoted
from spdstream.data.times import to_seconds
from spdstream.deciding.arms import Arm, unit_text

TAG = "spdstream"
Share = Annotated[float, msgspec.Meta(ge=0, le=1)]


class Exposures(NamedTuple):
    """For the experiment, in columns: units were decided for. `arm` is a place in ARMS, and `value` may be NaN."""

    units: Column  # their ids, as they were given
    keys: np.ndarray
    time: np.ndarray
    arm: np.ndarray
    shares: Coded
    value: np.ndarray
    action: Coded

    def only(self, rows: np.ndarray) -> "Exposures":
        return Exposures._make(column[rows] for column in self)


class Outcomes(NamedTuple):
    keys: np.ndarray
    time: np.ndarray
    reward: np.ndarray


class DecisionRecord(msgspec.Struct, tag_field=TAG, tag="decision", omit_defaults=True, gc=False):
    """`probabilities` are those of `actions` within the unit's arm. `shares` are the learned and explorer shares
    that placed the unit, and `value` is what the policy expected of its state.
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


class OutcomeRecord(msgspec.Struct, tag_field=TAG, tag="outcome", omit_defaults=True, gc=False):
    unit: Any
    time: Any
    reward: float = 0.0
    done: bool = False
    id: Any = None
    decision_id: Any = None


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


def outcome_record(unit: Any, reward: Any, done: Any, time: Any, name: Any, decision_id: Any, limits: Limits) -> bytes:
    """Checks what a caller gave."""
    if isinstance(reward, str | bytes) or not hasattr(reward, "__float__") or float(reward) != float(reward):
        raise Refused(f"reward must be a finite number; got {quoted(reward)}")
    if abs(float(reward)) > limits.max_reward:
        raise limits.exceeded("max_reward", f"reward {float(reward):g}")
    if done not in (0, 1):
        raise Refused(f"done must be true or false; got {quoted(done)}")
    ids = (
        None if given is None else unit_text(given, field)
        for given, field in ((name, "id"), (decision_id, "decision_id"))
    )
    return encode_record(OutcomeRecord(unit_text(unit), to_seconds(time), float(reward), bool(done), *ids))

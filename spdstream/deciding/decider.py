"""Makes one decision for one unit, and its record."""

import itertools
import random
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from msgspec.structs import replace

from spdstream.data.given import Fractions
from spdstream.data.labels import Label, label_key
from spdstream.data.limits import Reason, Refused, whole_setting
from spdstream.data.times import recorded_time
from spdstream.data.transition import listed
from spdstream.data.units import unit_text
from spdstream.deciding.arms import Arm, arm_at, point_of
from spdstream.deciding.records import DecisionRecord, encode_record
from spdstream.deciding.stamps import new_id, now
from spdstream.deciding.states import as_recorded
from spdstream.policy import Policy
from spdstream.policy.allowed import Shares, Terms, explored, permitted
from spdstream.policy.caps import binds
from spdstream.policy.encoding import only_fields
from spdstream.policy.render.rules import reason_for
from spdstream.policy.snapshot import Cap, Entry, Rollout
from spdstream.policy.unknown import UnknownValues

BY_DEFAULT = "the default, as "
IS_OFF = f"{BY_DEFAULT}the rollout is off"
IS_A_CONTROL = f"{BY_DEFAULT}the unit is a control"

_KEPT = 20_000  # prepared draws
_COLLECTIONS = (list, set, frozenset)


class _FiveFields(NamedTuple):
    action: Any
    probability: float
    arm: Arm
    policy_version: int
    decision_id: str


class Decided(_FiveFields):
    """An action, the probability that it was drawn with in the unit's arm, and the id that an outcome may name.

    It unpacks into those five fields. Besides, `reason` says in words why this action was taken, and `rule` is the
    number of the rule that chose it, or None if no rule did.
    """

    rule: int | None = None
    reason: str = ""

    @classmethod
    def of(cls, answer: Mapping[str, Any]) -> "Decided":
        decided = cls(*(answer[name] for name in cls._fields))
        decided.rule, decided.reason = answer["rule"], answer["reason"]
        return decided

    def as_answer(self) -> dict[str, Any]:
        return self._asdict() | {"rule": self.rule, "reason": self.reason}


class Question(NamedTuple):
    """The arguments of `decide`."""

    state: Any
    unit: Any
    default: Any
    allowed: Any = None
    time: Any = None
    period: int | None = None
    decision_id: Any = None

    def settled(self) -> "Question":
        """With its time and its id, so that it is the same decision wherever it is made."""
        allowed = self.allowed
        return self._replace(
            unit=unit_text(self.unit),
            allowed=tuple(allowed)
            if isinstance(allowed, Iterable) and not isinstance(allowed, str | bytes | dict)
            else allowed,
            time=now() if self.time is None else recorded_time(self.time),
            decision_id=new_id() if self.decision_id is None else unit_text(self.decision_id, "decision_id"),
        )


class _Choice(NamedTuple):
    shares: Shares
    reason: str
    rule: int | None = None


class _Draw(NamedTuple):
    """`actions` are labels, for the record, and `given` are the same actions as the caller writes them."""

    edges: list[float]
    given: tuple[Any, ...]
    rule: int | None
    reason: str
    actions: tuple[Label, ...]
    probabilities: tuple[float, ...]
    default: Label
    allowed: tuple[Label, ...] | None


class Decider:
    """Without a `rollout`, nothing is known of the experiment: every unit gets its default, and stays out of it.

    `unknown` counts the values that the policy was not learned on.
    """

    def __init__(
        self, policy: Policy | None, rollout: Rollout | None = None, unknown: UnknownValues | None = None
    ) -> None:
        self._unknown = unknown
        self.policy, self._version = policy, policy.version if policy else 0
        self.rollout = (policy.snapshot.rollout or rollout or Rollout()) if policy else rollout
        self._shares = (self.rollout.learned, self.rollout.explorers) if self.rollout else None
        self._fractions = Fractions(policy.snapshot.learner.get("fractions", ()) if policy else ())
        self._draws: dict[Any, _Draw] = {}
        self.caps = self.rollout.caps if self.rollout else ()
        self.may_need_the_past = bool(self.caps or (policy and policy.remembering))

    def needs_the_past(self, unit: Any) -> bool:
        """Whether only the learner can make this unit's decisions as they are meant to be."""
        if self.rollout is None or not self.may_need_the_past:
            return False
        return bool(self.caps) or arm_at(point_of(self.rollout.salt, unit_text(unit)), self.rollout) != "control"

    def within(self, question: Question, spent: Sequence[Cap]) -> Question:
        """Without the actions that these caps bind. If the default is one, the first that is left takes its place."""
        if not spent or question.default is None:
            return question
        terms = Terms.of(question.default, question.allowed)
        known = self.policy.snapshot.fallback.actions if self.policy and terms.allowed is None else ()
        given = {label_key(action): terms.given(action, self._fractions) for action in known} | terms.spelt
        left = {key: action for key, action in given.items() if not any(binds(cap, key) for cap in spent)}
        if not left:
            names = listed(cap.name for cap in spent)
            raise Refused(f"every action that is allowed is barred by {names}; allow one that no cap binds")
        default = question.default if terms.default in left else next(iter(left.values()))
        return question._replace(default=default, allowed=tuple(left.values()))

    def decide(
        self,
        state: Any,
        unit: Any,
        default: Any,
        allowed: Iterable[Any] | None,
        time: Any,
        period: int | None,
        name: Any,
        past: Mapping[str, float | None] | None = None,
    ) -> tuple[Decided, bytes]:
        """With the unit's `past`, the rules that read one decide."""
        unit, policy, rollout = unit_text(unit), self.policy, self.rollout
        arm = arm_at(point_of(rollout.salt, unit), rollout) if rollout else "control"
        state, state_json = as_recorded(state)
        if state is None:
            raise Refused("state is missing", Reason.MISSING_FIELD)
        if period is not None:
            period = whole_setting("period", period, 0)
        entry = None
        if policy is not None and policy.snapshot.states:
            if period is None and policy.horizon:
                raise Refused(f"period is missing: this policy has a horizon of {policy.horizon}", Reason.MISSING_FIELD)
            if past is not None and arm != "control" and policy.remembering:
                entry, policy = policy.remembering.entry({**policy.as_fields(state), **past}), policy.remembering
                past = {field: past[field] for field in policy.lookup.tested if field in past} or dict(
                    list(past.items())[:1]
                )
            else:
                entry, past = _entry(policy, state, period or 0), None
            if self._unknown and self.policy and (entry is None or self.policy.rules):
                self._unknown.note(self.policy, state)
        allowed = tuple(allowed) if isinstance(allowed, _COLLECTIONS) else allowed
        kinds = tuple(map(type, allowed)) if type(allowed) is tuple else None  # 1, 1.0 and True are equal keys
        key = (arm, arm != "control" and id(entry), default, type(default), allowed, kinds)
        try:
            draw = self._draws[key]
        except (KeyError, TypeError):
            draw = self._prepare(key, arm, policy, entry, default, allowed)
        if name is None:
            name, luck = new_id(), random.random()
        else:  # a retry gets the same answer
            luck = point_of(unit, name := unit_text(name, "decision_id"))
        place = bisect_right(draw.edges, luck)
        action, moment = draw.actions[place], now() if time is None else recorded_time(time)
        record = DecisionRecord(
            unit, moment, state_json, action, name, arm if rollout else None, self._version, draw.default, draw.allowed,
            draw.actions, draw.probabilities, self._shares, entry.value if entry else None, period,
            rollout.phase if rollout else 0, past if entry else None,
        )  # fmt: skip
        decided = Decided(draw.given[place], draw.probabilities[place], arm, self._version, name)
        decided.rule, decided.reason = draw.rule, draw.reason
        return decided, encode_record(record)

    def explained(
        self, arm: Arm, state: Any, default: Any, allowed: Any, period: int | None, past: Mapping[str, Any] | None
    ) -> tuple[int | None, str]:
        """The rule and the reason of a decision that was made in this `arm`."""
        policy, entry = self.policy, None
        if policy is not None and past and policy.remembering:
            entry, policy = policy.remembering.entry({**policy.as_fields(state), **past}), policy.remembering
        elif policy is not None and policy.snapshot.states:
            entry = _entry(policy, state, period or 0)
        choice = self._choose(arm, policy, entry, (), Terms.of(default, allowed))
        return choice.rule, choice.reason

    def _prepare(
        self, key: Any, arm: Arm, policy: Policy | None, entry: Entry | None, default: Any, allowed: Any
    ) -> _Draw:
        if default is None:
            raise Refused("default is missing: it is what the old rule would do", Reason.MISSING_FIELD)
        terms = Terms.of(default, allowed)
        known = policy.snapshot.fallback.actions if policy else ()
        choice = self._choose(arm, policy, entry, known, terms)
        shares = {key: share for key, share in choice.shares.items() if share > 0}
        labels = {label_key(action): action for action in known} | terms.labels
        actions = tuple(labels.get(key, key) for key in shares)
        assert terms.default is not None
        draw = _Draw(
            edges=list(itertools.accumulate(shares.values()))[:-1],
            given=tuple(terms.given(action, self._fractions) for action in actions),
            rule=choice.rule,
            reason=choice.reason,
            actions=actions,
            probabilities=tuple(shares.values()),
            default=labels[terms.default],
            allowed=None if terms.allowed is None else tuple(labels[key] for key in terms.allowed),
        )
        # An iterator is used up, and says nothing about the next one at its address.
        if (allowed is None or type(allowed) is tuple) and all(
            isinstance(a, str | int | float) for a in (default, *(allowed or ()))
        ):
            if len(self._draws) >= _KEPT:
                self._draws.clear()
            self._draws[key] = draw
        return draw

    def _choose(
        self, arm: Arm, policy: Policy | None, entry: Entry | None, known: tuple[Label, ...], terms: Terms
    ) -> _Choice:
        assert terms.default is not None
        rollout, default = self.rollout, {terms.default: 1.0}
        if rollout is None:
            return _Choice(default, f"{BY_DEFAULT}the server has not been reached")
        if arm == "control":
            return _Choice(default, IS_A_CONTROL if rollout.learned or rollout.explorers else IS_OFF)
        if arm == "explorer":
            tried = policy.lookup.tried(entry) if policy and entry else ()
            most_untried = policy.snapshot.untried_share if policy else 1.0
            return _Choice(explored(entry, known, tried, terms, most_untried), "the unit is an explorer")
        if policy is None or not policy.snapshot.states:
            return _Choice(default, f"{BY_DEFAULT}there is no policy yet")
        if entry is None or not policy.lookup.has_evidence(entry):
            return _Choice(default, f"{BY_DEFAULT}the policy has no evidence for this state")
        if not (shares := (_behind_the_gate if policy.snapshot.gate == "logged" else permitted)(entry, terms)):
            return _Choice(default, f"{BY_DEFAULT}the policy has no evidence for an allowed action")
        rule, when = reason_for(policy, entry)
        return _Choice(shares, when, rule)


def _entry(policy: Policy, state: Any, period: int) -> Entry | None:
    try:
        return policy.entry(state, period)
    except Refused as error:
        if error.reason != Reason.LIMIT:
            raise
    # The fields that the policy does not use count towards no limit.
    return policy.entry(only_fields(state, policy.recipe.fields if policy.recipe else policy.lookup.fields), period)


def _behind_the_gate(entry: Entry, terms: Terms) -> Shares | None:
    """A closed gate holds the log's frequencies, and it is the learned arm's job to open it."""
    if entry.candidate:
        return permitted(replace(entry, probabilities=entry.candidate), terms)
    return permitted(entry, terms, by_score=True)

"""An OpenFeature provider, in which evaluating a flag is `decide` and tracking an event is `outcome`."""

import logging
from collections.abc import Iterable, Mapping
from typing import Any

from openfeature.evaluation_context import EvaluationContext
from openfeature.exception import FlagNotFoundError, InvalidContextError, TargetingKeyMissingError, TypeMismatchError
from openfeature.flag_evaluation import FlagResolutionDetails, Reason
from openfeature.provider import AbstractProvider, Metadata
from openfeature.track import TrackingEventDetails

from spdstream.client import PolicyClient
from spdstream.data.limits import quoted
from spdstream.deciding.exits import LAST_SECONDS

log = logging.getLogger(__name__)

_OWN = "spdstream"  # the attribute that holds further arguments of `decide`
_OF_A_DECISION = ("state", "allowed", "time", "period", "decision_id")
_OF_AN_OUTCOME = ("done", "time", "id", "decision_id", "metrics")
_KINDS: dict[type, tuple[type, ...]] = {bool: (bool,), str: (str,), int: (int,), float: (float, int)}


class SpdstreamProvider(AbstractProvider):
    """Answers for one flag. The targeting key is the unit, and the flag's default is what the old rule would do.

    Parameters
    ----------
    client
        It stays the caller's to close. Shutting the provider down flushes it.
    flag
        The flag's key. Any other is not found.
    events
        The names of the tracked events that are outcomes. Others are ignored.
    allowed
        The flag's values, unless it is boolean or each context gives them.
    fields
        The attributes that make up the state, and so are recorded. By default, all.
    """

    def __init__(
        self,
        client: PolicyClient,
        flag: str,
        events: Iterable[str],
        allowed: Iterable[Any] | None = None,
        fields: Iterable[str] | None = None,
    ) -> None:
        super().__init__()
        for name, value in {"events": events, "allowed": allowed, "fields": fields}.items():
            if isinstance(value, str):
                raise ValueError(f"{name} must be a list; got {quoted(value)}")
        self._client, self._flag, self._events = client, flag, frozenset(events)
        self._allowed = None if allowed is None else tuple(allowed)
        self._fields = None if fields is None else frozenset(fields)

    def get_metadata(self) -> Metadata:
        return Metadata(name="spdstream")

    def shutdown(self) -> None:
        self._client.flush(LAST_SECONDS)

    def resolve_boolean_details(
        self, flag_key: str, default_value: bool, evaluation_context: EvaluationContext | None = None
    ) -> FlagResolutionDetails[bool]:
        return self._decide(bool, flag_key, default_value, evaluation_context)

    def resolve_string_details(
        self, flag_key: str, default_value: str, evaluation_context: EvaluationContext | None = None
    ) -> FlagResolutionDetails[str]:
        return self._decide(str, flag_key, default_value, evaluation_context)

    def resolve_integer_details(
        self, flag_key: str, default_value: int, evaluation_context: EvaluationContext | None = None
    ) -> FlagResolutionDetails[int]:
        return self._decide(int, flag_key, default_value, evaluation_context)

    def resolve_float_details(
        self, flag_key: str, default_value: float, evaluation_context: EvaluationContext | None = None
    ) -> FlagResolutionDetails[float]:
        return self._decide(float, flag_key, default_value, evaluation_context)

    def resolve_object_details(
        self, flag_key: str, default_value: Any, evaluation_context: EvaluationContext | None = None
    ) -> FlagResolutionDetails[Any]:
        self._check_key(flag_key)
        raise TypeMismatchError("an action is a text, a number or a boolean, and never an object")

    def track(
        self,
        tracking_event_name: str,
        evaluation_context: EvaluationContext | None = None,
        tracking_event_details: TrackingEventDetails | None = None,
    ) -> None:
        """The reward is the event's value. One with no value, ending or metrics counts 1. This never raises."""
        if tracking_event_name not in self._events:
            return
        details = tracking_event_details or TrackingEventDetails()
        further: dict[str, Any] = {name: value for name, value in details.attributes.items() if name in _OF_AN_OUTCOME}
        reward = details.value if details.value is not None else 0 if further.keys() & {"done", "metrics"} else 1
        try:
            unit = evaluation_context.targeting_key if evaluation_context else None
            self._client.outcome(unit, reward, **further)
        except ValueError as error:
            log.warning("the event %s was not recorded: %s", quoted(tracking_event_name), error)

    def _check_key(self, key: str) -> None:
        if key != self._flag:
            raise FlagNotFoundError(f"this provider decides only the flag {quoted(self._flag)}")

    def _decide(
        self, kind: type, key: str, default: Any, context: EvaluationContext | None
    ) -> FlagResolutionDetails[Any]:
        self._check_key(key)
        if context is None or context.targeting_key in (None, ""):
            raise TargetingKeyMissingError("the targeting key names the unit that is decided for")
        arguments = self._arguments(kind, context.attributes)
        # Afterwards would be too late: the record would hold an action that the caller never got.
        for action in (default, *arguments["allowed"]):
            if not isinstance(action, _KINDS[kind]) or isinstance(action, bool) != (kind is bool):
                raise TypeMismatchError(f"the action {quoted(action)} is no {kind.__name__}")
        try:
            decided = self._client.decide(unit=context.targeting_key, default=default, **arguments)
        except ValueError as error:
            raise InvalidContextError(str(error)) from None
        about = decided._asdict() | {"rule": decided.rule, "reason": decided.reason, "action": None}
        return FlagResolutionDetails(
            float(decided.action) if kind is float else decided.action,
            reason=Reason.SPLIT if decided.rule is None else Reason.TARGETING_MATCH,
            variant=decided.arm,
            flag_metadata={name: value for name, value in about.items() if value is not None},
        )

    def _arguments(self, kind: type, attributes: Mapping[str, Any]) -> dict[str, Any]:
        own = attributes.get(_OWN, {})
        if not isinstance(own, Mapping) or not own.keys() <= set(_OF_A_DECISION):
            raise InvalidContextError(f"the attribute {_OWN} may hold only {', '.join(_OF_A_DECISION)}")
        fields = attributes.keys() - {_OWN} if self._fields is None else self._fields
        state = {name: value for name, value in attributes.items() if name in fields}
        arguments = {"state": state, "allowed": self._allowed or ((False, True) if kind is bool else None), **own}
        if not isinstance(arguments["allowed"], list | tuple):
            raise InvalidContextError(f"give the provider a list as allowed, or the context one as {_OWN}.allowed")
        if arguments["state"] == {}:
            raise InvalidContextError("the context has no attribute of the state")
        return arguments

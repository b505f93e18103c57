"""An OpenFeature provider, in which evaluating a flag is `decide` and tracking an event is `outcome`."""

import logging
from collections.abc import Iterable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

from openfeature import api
from openfeature.evaluation_context import EvaluationContext
from openfeature.event import EventDetails, ProviderEvent, ProviderEventDetails
from openfeature.exception import FlagNotFoundError, InvalidContextError, TargetingKeyMissingError, TypeMismatchError
from openfeature.flag_evaluation import FlagEvaluationDetails, FlagResolutionDetails, Reason
from openfeature.hook import Hook, HookContext, HookHints
from openfeature.provider import AbstractProvider, Metadata
from openfeature.track import TrackingEventDetails

from spdstream.client import PolicyClient
from spdstream.data.limits import quoted
from spdstream.deciding import forks
from spdstream.deciding.decider import BY_DEFAULT, IS_A_CONTROL, IS_OFF, Decided, Question
from spdstream.deciding.exits import LAST_SECONDS

log = logging.getLogger(__name__)

_OWN = "spdstream"  # the attribute that holds further arguments of `decide`
_OF_A_DECISION = ("state", "allowed", "time", "period", "decision_id")
_OF_AN_OUTCOME = ("done", "time", "id", "decision_id", "metrics")
_KINDS: dict[type, tuple[type, ...]] = {bool: (bool,), str: (str,), int: (int,), float: (float, int)}
_held: ContextVar[list[bytes] | None] = ContextVar("held", default=None)


class _RecordAtTheEnd(Hook):
    """Holds a decision's record until every hook has passed, since the caller gets the default if one fails."""

    def __init__(self, client: PolicyClient) -> None:
        self._client = client

    def before(self, hook_context: HookContext, hints: HookHints) -> None:
        hook_context.hook_data["token"] = _held.set([])

    def finally_after(self, hook_context: HookContext, details: FlagEvaluationDetails[Any], hints: HookHints) -> None:
        if "token" not in hook_context.hook_data:  # it failed before our turn
            return
        if details.error_code is None:
            for record in _held.get() or ():
                self._client._recorder.add(record)
        _held.reset(hook_context.hook_data["token"])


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
        self._told = ProviderEvent.PROVIDER_READY
        self._decider = client._poller.decider

    def get_metadata(self) -> Metadata:
        return Metadata(name="spdstream")

    def get_provider_hooks(self) -> list[Hook]:
        return [_RecordAtTheEnd(self._client)]

    def initialize(self, evaluation_context: EvaluationContext) -> None:
        """It does not fail for want of a server, as the client is made to start without one."""
        if self._tell not in self._client._poller.watchers:
            self._client._poller.watchers.append(self._tell)
            api.add_handler(ProviderEvent.PROVIDER_READY, self._correct_ready)

    def shutdown(self) -> None:
        if self._tell in self._client._poller.watchers:
            self._client._poller.watchers.remove(self._tell)
            with suppress(ValueError):  # the SDK may have cleared its handlers
                api.remove_handler(ProviderEvent.PROVIDER_READY, self._correct_ready)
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

    def _correct_ready(self, details: EventDetails) -> None:
        """The SDK calls a provider ready as soon as it has started."""
        if details.provider_name == self.get_metadata().name:
            self._told = ProviderEvent.PROVIDER_READY
            self._tell()

    def _tell(self) -> None:
        """Emits an event for each change in the client's state."""
        decider, error = self._client._poller.decider, self._client.last_error
        if decider.rollout is None:
            event, message = ProviderEvent.PROVIDER_ERROR, str(error or "the server has not been reached")
        elif error is not None:
            event, message = ProviderEvent.PROVIDER_STALE, str(error)
        else:
            event, message = ProviderEvent.PROVIDER_READY, None
        if event != self._told:
            self._told = event
            self.emit(event, ProviderEventDetails(message=message))
        if (decider.policy, decider.rollout) != (self._decider.policy, self._decider.rollout):
            self._decider = decider
            self.emit_provider_configuration_changed(ProviderEventDetails(flags_changed=[self._flag]))

    def _reason(self, decided: Decided) -> Reason:
        if decided.reason == IS_OFF:
            return Reason.DISABLED
        if decided.reason.startswith(BY_DEFAULT) and decided.reason != IS_A_CONTROL:
            return Reason.DEFAULT
        if self._client.last_error is not None:
            return Reason.STALE
        return Reason.SPLIT if decided.rule is None else Reason.TARGETING_MATCH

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
        forks.notice()
        self._tell()
        try:
            decided, record = self._client._decided(Question(unit=context.targeting_key, default=default, **arguments))
        except ValueError as error:
            raise InvalidContextError(str(error)) from None
        if record and (held := _held.get()) is not None:
            held.append(record)
        elif record:  # it was called without the SDK's hooks
            self._client._recorder.add(record)
        about = decided._asdict() | {"rule": decided.rule, "reason": decided.reason, "action": None}
        return FlagResolutionDetails(
            float(decided.action) if kind is float else decided.action,
            reason=self._reason(decided),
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

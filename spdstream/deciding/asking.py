"""Has the learner make a decision that needs the unit's past."""

import logging
import time

import httpx
import msgspec

from spdstream.data.labels import label_key, logged_label
from spdstream.deciding.decider import Decided, Question
from spdstream.deciding.records import encode_record
from spdstream.deciding.states import as_recorded

log = logging.getLogger(__name__)

_REST_SECONDS = 2.0  # after a failure, so that an outage does not slow every decision


class Asker:
    def __init__(self, http: httpx.Client, url: str, seconds: float) -> None:
        self._http, self._url, self._seconds = http, url, seconds
        self._not_before, self._has_failed = 0.0, False

    def ask(self, question: Question) -> Decided | None:
        """None if there is no answer in time. The question must have its time and its id."""
        if time.monotonic() < self._not_before:
            return None
        try:
            (decided,) = self.ask_many([question], self._seconds, is_batch=False)
        except ConnectionError as error:
            if not self._has_failed:
                log.warning("deciding without the units' pasts: %s", error)
            self._not_before, self._has_failed = time.monotonic() + _REST_SECONDS, True
            return None
        self._has_failed = False
        return decided

    def ask_many(self, questions: list[Question], seconds: float, is_batch: bool = True) -> list[Decided]:
        """Raises `ConnectionError` unless the learner has recorded them all."""
        bodies = [one._asdict() | {"state": as_recorded(one.state)[1]} for one in questions]
        try:
            response = self._http.post(
                self._url, content=encode_record(bodies if is_batch else bodies[0]), timeout=seconds
            )
        except (httpx.HTTPError, RuntimeError) as error:  # the second is a closed client's
            raise ConnectionError(f"the policy server cannot be reached: {error}") from None
        if response.status_code != 200:
            raise ConnectionError(f"the policy server answered {response.status_code}: {response.text[:200]!r}")
        answers = msgspec.json.decode(response.content)
        return list(map(_as_given, questions, answers if is_batch else [answers]))


def _as_given(question: Question, answer: dict[str, object]) -> Decided:
    """With the action as the caller's own object, which JSON does not carry."""
    action = answer["action"]
    given = {label_key(logged_label(one, "action")): one for one in (*(question.allowed or ()), question.default)}
    return Decided.of(
        answer
        | {
            "action": given.get(
                label_key(logged_label(action, "action")), tuple(action) if isinstance(action, list) else action
            )
        }
    )

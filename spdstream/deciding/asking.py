"""Has the learner make a decision that needs the unit's past."""

import logging
import time
from typing import Any

import httpx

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
            response = self._http.post(self._url, content=encode_record(body_of(question)), timeout=self._seconds)
            decided = as_given(question, response.raise_for_status().json())
        except (httpx.HTTPError, ValueError, RuntimeError) as error:  # the last is a closed client's
            if not self._has_failed:
                log.warning("deciding without the units' pasts: %s", error)
            self._not_before, self._has_failed = time.monotonic() + _REST_SECONDS, True
            return None
        self._has_failed = False
        return decided


def body_of(question: Question) -> dict[str, Any]:
    return question._asdict() | {"state": as_recorded(question.state)[1]}


def as_given(question: Question, answer: dict[str, Any]) -> Decided:
    """With the action as the caller's own object, which JSON does not carry."""
    action = tuple(answer["action"]) if isinstance(answer["action"], list) else answer["action"]
    if action != question.default or type(action) is not type(question.default):
        key, given = label_key(logged_label(action, "action")), (question.default, *(question.allowed or ()))
        action = next((one for one in given if label_key(logged_label(one, "action")) == key), action)
    return Decided.of(answer | {"action": action})

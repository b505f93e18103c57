"""Decides for many units at once, so that running the same job again gives the same actions and records them once."""

import time
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from typing import Any

import httpx
import msgspec

from spdstream.data.labels import printable
from spdstream.data.limits import Refused
from spdstream.data.times import read_time, recorded_time, zone_named
from spdstream.data.units import unit_text
from spdstream.deciding.asking import as_given, body_of
from spdstream.deciding.decider import Decided, Decider, Question
from spdstream.deciding.records import encode_record
from spdstream.deciding.spellings import as_listed
from spdstream.deciding.stamps import now
from spdstream.runtime.calling import asked_pause

ADDED = ("action", "probability", "arm", "decision_id", "reason")
_BATCH_BYTES = 1 << 20
_ASKED_AT_ONCE = 1000
_PATIENCE = 600.0  # seconds, for a learner that is busy


class StateFields(msgspec.Struct, frozen=True):
    """How a learner reads a state, so that a job sends no more than that."""

    features: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    state: tuple[str, ...] = ()
    binned: tuple[str, ...] = ()
    action_parts: tuple[str, ...] = ()
    timezone: str = "UTC"


class RemoteLearner:
    """The requests of a job. Each waits while the learner is busy, and raises `ConnectionError` if it fails."""

    def __init__(self, http: httpx.Client, url: str) -> None:
        self._http, self._url = http, url

    def reading(self) -> StateFields:
        return msgspec.json.decode(self.request("reading"), type=StateFields)

    def store(self, records: Iterable[bytes]) -> Iterator[int]:
        """Yields how many more are on the learner's disk."""
        batch, size = list[bytes](), 0
        for record in records:
            batch.append(record)
            if (size := size + len(record)) >= _BATCH_BYTES:
                yield self._stored(batch)
                batch, size = [], 0
        if batch:
            yield self._stored(batch)

    def request(self, route: str, body: bytes | None = None) -> bytes:
        deadline = time.monotonic() + _PATIENCE
        while True:
            try:
                response = self._http.request(
                    "POST" if body else "GET", f"{self._url}/{route}", content=body, timeout=150
                )
            except httpx.HTTPError as error:
                raise ConnectionError(f"the learner cannot be reached: {printable(str(error))}") from None
            if response.status_code == 200:
                return response.content
            if response.status_code != 503 or time.monotonic() > deadline:
                cause = "it is no learner, or is of an older release" if response.status_code == 404 else response.text
                raise ConnectionError(f"the server answered {response.status_code}: {printable(cause[:300])}")
            time.sleep(max(asked_pause(response), 0.1))

    def _stored(self, records: list[bytes]) -> int:
        self.request("records", b"[%b]" % b",".join(records))
        return len(records)


class Campaign:
    """One job. A decision's id comes from its unit and `at`, or else from its unit and today's date."""

    def __init__(self, learner: RemoteLearner, decider: Decider, reading: StateFields, at: Any = None) -> None:
        self._learner, self._decider = learner, decider
        self._time = now() if at is None else recorded_time(at)
        if at is None:
            self._name = datetime.now(zone_named(reading.timezone)).date().isoformat()
        else:
            self._name = (
                self._time
                if isinstance(self._time, str)
                else f"{self._time:.0f}"
                if self._time % 1 == 0
                else repr(self._time)
            )
        self._is_first = True

    @property
    def asks(self) -> bool:
        """Whether the learner makes the decisions, and records each as it does."""
        return self._decider.may_need_the_past

    def question(self, state: Any, unit: Any, default: Any, allowed: Any) -> Question:
        unit = unit_text(unit)
        return Question(state, unit, as_listed(default, allowed), allowed, self._time, None, f"{self._name}:{unit}")

    def alone(self, question: Question) -> tuple[Decided, bytes]:
        """It refuses a bad question. Nothing is recorded."""
        decider = self._decider
        if decider.caps:
            decider.within(question, decider.caps)  # so that no row fails only once its cap is spent
        return decider.decide(*question)

    def earlier(self, questions: Sequence[Question]) -> dict[str, Decided]:
        """By id, those of the decisions that an earlier run recorded. The policy may have changed since."""
        since = read_time(self._time)[0] - 2 * 86_400
        body = {"decision_ids": [one.decision_id for one in questions], "since": since, "wait": self._is_first}
        answers = {
            one["decision_id"]: one
            for one in msgspec.json.decode(self._learner.request("decided", encode_record(body)))
        }
        self._is_first = False
        return {
            one.decision_id: as_given(one, answers[one.decision_id]) for one in questions if one.decision_id in answers
        }

    def asked(self, questions: Sequence[Question]) -> Iterator[Decided]:
        for first in range(0, len(questions), _ASKED_AT_ONCE):
            some = questions[first : first + _ASKED_AT_ONCE]
            answers = self._learner.request("decide", encode_record(list(map(body_of, some))))
            yield from map(as_given, some, msgspec.json.decode(answers))


def refuse_twice_listed(unit: Any) -> Refused:
    return Refused(f"the unit {unit!r} has an earlier row too, and a job makes one decision for each")

"""Decides with each unit's past, which only the learner has."""

import time as clock
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime, tzinfo
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec

from spdstream.data.keys import keys_of_texts
from spdstream.data.labels import Label, logged_label
from spdstream.data.limits import Refused
from spdstream.data.transition import listed
from spdstream.deciding.decider import Decider, Question
from spdstream.deciding.records import encode_record
from spdstream.deciding.states import as_recorded
from spdstream.ledger.folder import LedgerFolder
from spdstream.policy import Policy
from spdstream.policy.allowed import Terms
from spdstream.policy.caps import binds, is_spent
from spdstream.policy.following import Past
from spdstream.policy.snapshot import Cap, Memory
from spdstream.service.protocols import Unavailable
from spdstream.service.recent import KEPT_DECISIONS, RecentRecords, Record

_PATIENCE = 10.0  # seconds that many decisions wait for the records that came before them
_ENOUGH_DECISIONS = 100


class Made(NamedTuple):
    """What the caller is told, and the record to store, unless the ledger's side has it already."""

    answer: dict[str, Any]
    record: bytes | None


class Remembering:
    """`store` makes records durable, and gives the position after them. `read` gives the position that `recent` has."""

    def __init__(
        self,
        recent: RecentRecords,
        ledger: LedgerFolder,
        zone: tzinfo,
        store: Callable[[Sequence[bytes]], int],
        read: Callable[[], int],
        caps: tuple[Cap, ...] = (),
    ) -> None:
        self._caps, self._idle, self._decisions = caps, set(caps), 0
        self._recent, self._ledger, self._zone, self._store, self._read = recent, ledger, zone, store, read
        self._posted = self._decided_elsewhere = store([])

    @property
    def trouble(self) -> str | None:
        """A misspelt cap would otherwise bind nothing in silence."""
        if not self._idle or self._decisions < _ENOUGH_DECISIONS:
            return None
        names = listed(sorted(cap.name for cap in self._idle))
        return f"no action that was offered since the start falls under the cap {names}; check its spelling"

    def post(self, records: Sequence[bytes]) -> None:
        """Store records that were made elsewhere."""
        self._posted = max(self._store(records), self._posted)
        if self._caps and any(b'"decision"' in record for record in records):
            self._decided_elsewhere = self._posted

    def decide(
        self,
        decider: Decider,
        each: Callable[[Callable[[Question], Made]], list[Made]],
        check: Callable[[list[bytes]], None],
        is_batch: bool,
    ) -> list[Made]:
        """`each` applies a function to the request's questions. All are recorded, or none is.

        They are durable here first. After a kill in between, a retry gets the same answer, and stores its record.
        """
        deadline, needed = clock.monotonic() + _PATIENCE, self._decided_elsewhere if self._caps else 0
        wanted = max(needed, self._posted * is_batch)
        while self._read() < wanted and clock.monotonic() < deadline:
            clock.sleep(0.005)
        if self._read() < needed:
            raise Unavailable("decisions that were made elsewhere are still being read, and may count towards a cap")
        new: list[Record] = []
        with self._recent.changing():
            made = each(lambda question: self._one(decider, question, new))
            check(records := [one.record for one in made if one.record])
        try:
            self._store(records)
        except Exception:
            self._recent.take_back(new)
            raise
        return made

    def _one(self, decider: Decider, question: Question, new: list[Record]) -> Made:
        question = question.settled()
        unit, name, time = int(keys_of_texts([question.unit])[0]), question.decision_id, question.time
        records = self._recent.of_unit(unit)
        if same := next((record for record in records if record.draw and record.id == name), None):
            return Made(_answer_of(same), same.unsent)
        moment = datetime.fromisoformat(time).replace(tzinfo=self._zone).timestamp() if isinstance(time, str) else time
        state, past, policy = as_recorded(question.state)[0], None, decider.policy
        if policy and policy.remembering and policy.snapshot.memory and state is not None:
            earlier = [record for record in records if record.time <= moment and not self._is_void(record)]
            past = _past(policy, policy.snapshot.memory, earlier).fields(policy.as_fields(state), moment)
        spent = [cap for cap in self._caps if is_spent(cap, _times(cap, records), moment)]
        self._note_actions(question)
        decided, record = decider.decide(*decider.within(question, spent), past=past)
        answer = decided.as_answer()
        draw, state_json = encode_record({"action": logged_label(decided.action, "action")}), encode_record(state)
        new.append(
            Record(
                unit, name, moment, draw.decode(), state_json.decode(), 0.0, decided.arm, answer=encode_record(answer)
            )
        )
        self._recent.put(new[-1]._replace(unsent=record))
        return Made(answer, record)

    def _note_actions(self, question: Question) -> None:
        self._decisions += 1
        if self._idle and question.default is not None:
            offered = Terms.of(question.default, question.allowed).spelt
            self._idle = {cap for cap in self._idle if question.allowed and not any(binds(cap, key) for key in offered)}

    def _is_void(self, record: Record) -> bool:
        """The money of a void stretch is wrong, but its actions were taken all the same."""
        return not record.draw and any(void.since <= record.time < void.until for void in self._ledger.manifest.voids)


def _times(cap: Cap, records: Sequence[Record]) -> list[float]:
    return [record.time for record in records if record.draw and _binds(cap, action_of(record))]


_binds = lru_cache(4096)(binds)


def _past(policy: Policy, memory: Memory, records: Sequence[Record]) -> Past:
    """An outcome counts only if it had come by the unit's next decision, as it does in learning."""
    past = Past(memory)
    for decision, outcomes, following in list(_steps(records))[-KEPT_DECISIONS:]:
        past.decided(_fields(policy, decision.state) if memory.numbers else {}, action_of(decision), decision.time)
        past.paid(-decision.amount)
        for outcome in outcomes:
            is_late = following is not None and following.arm and outcome.turn > following.turn
            if not is_late and outcome.names in (None, decision.id):
                past.paid(outcome.amount)
        if any(outcome.done for outcome in outcomes):
            past = Past(memory)
    return past


def _steps(records: Sequence[Record]) -> Iterator[tuple[Record, Sequence[Record], Record | None]]:
    """Each decision, the outcomes until the next one, and that one."""
    places = [place for place, record in enumerate(records) if record.draw]
    for place, end in zip(places, [*places[1:], None], strict=False):
        yield records[place], records[place + 1 : end], None if end is None else records[end]


def _fields(policy: Policy, state: str | None) -> dict[str, Any]:
    with suppress(Refused):  # it may be from before a field was logged
        return policy.as_fields(msgspec.json.decode(state)) if state else {}
    return {}


def action_of(decision: Record) -> Label:
    return _action_in(decision.draw)


@lru_cache(4096)
def _action_in(draw: str) -> Label:
    return logged_label(msgspec.json.decode(draw)["action"], "action")


def _answer_of(decision: Record) -> dict[str, Any]:
    """A decision that came as a record, as a client's does, has no answer of its own."""
    if decision.answer:
        return msgspec.json.decode(decision.answer)
    draw, action = msgspec.json.decode(decision.draw or ""), action_of(decision)
    chances = dict(
        zip(
            (logged_label(one, "action") for one in draw.get("actions", ())),
            draw.get("probabilities", ()),
            strict=False,
        )
    )
    about = {"arm": decision.arm or "control", "policy_version": 0, "decision_id": decision.id, "rule": None}
    return {
        "action": draw["action"],
        "probability": chances.get(action, 1.0),
        **about,
        "reason": "it was decided before",
    }

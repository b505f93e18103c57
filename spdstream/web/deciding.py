"""The routes of `decide` and `outcome`."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import msgspec
from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from spdstream.data.limits import Limits, Refused
from spdstream.deciding.decider import Decider, Question
from spdstream.deciding.recorder import Recorder
from spdstream.deciding.records import outcome_record
from spdstream.policy.unknown import UnknownValues
from spdstream.web import bodies, schemas
from spdstream.web.bodies import answer, described, parse, read_body
from spdstream.web.numbering import Numbering, Numbers
from spdstream.web.openapi import name_schemas, one_or_many

if TYPE_CHECKING:  # a replica loads no learner
    from spdstream.service.remembering import Remembering

Result = TypeVar("Result")
Count = Annotated[int, Query(ge=0, le=10**15)]
_NOWHERE = "this server follows a file, so it has nowhere to record; use the learner, or a replica with --kafka"


class Recording:
    """Where records go. `store` returns once they are durable, and `check` refuses what the learner would.

    If `local`, storing takes no network, and a decision is answered only once it is stored.
    """

    def __init__(
        self,
        store: Callable[[list[bytes]], object] | None = None,
        check: Callable[[list[bytes]], None] = lambda records: None,
        local: bool = False,
        remembering: "Remembering | None" = None,
    ) -> None:
        self.store, self.check, self._local, self._remembering = store, check, local, remembering
        self.recorder = Recorder(store or (lambda records: None))
        self.numbering = Numbering(self.recorder.lose, alone=local)

    def decide(self, decider: Decider, asked: bodies.ToDecide | list[bodies.ToDecide]) -> list[dict[str, Any]]:
        """The answers, once all are recorded."""

        def each(work: Callable[[Question], Result]) -> list[Result]:
            return _each(
                asked, lambda a: work(Question(a.state, a.unit, a.default, a.allowed, a.time, a.period, a.decision_id))
            )

        if self._remembering:
            return [one.answer for one in self._remembering.decide(decider, each, self.check, isinstance(asked, list))]
        if decider.caps:
            raise HTTPException(
                409, "there is a cap, and only the learner knows what each unit has had; ask the learner"
            )
        made = each(lambda question: decider.decide(*question))
        self.check(records := [record for _, record in made])
        self._record(records)
        return [one.as_answer() for one, _ in made]

    def _record(self, records: list[bytes]) -> None:
        if self.store is None:
            return self.recorder.lose(len(records), _NOWHERE)
        if self._local:
            self.store(records)
        else:
            for record in records:
                self.recorder.add(record)
        return None

    def durably(self, records: list[bytes]) -> None:
        if self.store is None:
            raise HTTPException(409, _NOWHERE)
        self.store(records)

    @property
    def remembers(self) -> bool:
        """Whether decisions are made with each unit's past."""
        return self._remembering is not None

    @property
    def trouble(self) -> dict[str, str]:
        return {"caps": text} if self._remembering and (text := self._remembering.trouble) else {}

    def status(self) -> dict[str, Any]:
        of_clients, recorder = self.numbering.status(), self.recorder  # the first may add to `lost`
        return {"waiting": recorder.waiting, "lost": recorder.lost, "trouble": recorder.trouble} | of_clients


def add_deciding_routes(
    app: FastAPI, decider: Callable[[], Decider], limits: Limits, recording: Recording, unknown: UnknownValues
) -> None:
    name_schemas(app)

    @app.post("/v1/decide", openapi_extra=described(one_or_many(schemas.TO_DECIDE), one_or_many(schemas.DECIDED)))
    async def decide(request: Request) -> Response:
        """Choose an action for a unit, and record the decision. An array is answered by an array, in order."""
        body = await read_body(request, limits, "max_request_bytes")

        def work() -> Any:
            asked, deciding = parse(body, bodies.ToDecide | list[bodies.ToDecide]), decider()
            answers = recording.decide(deciding, asked)
            if policy := deciding.policy:
                _each(asked, lambda one: unknown.note(policy, one.state))
            return answers if isinstance(asked, list) else answers[0]

        return answer(await run_in_threadpool(work))

    @app.post("/v1/outcomes", openapi_extra=described(one_or_many(schemas.OUTCOME), schemas.ACCEPTED))
    async def outcomes(request: Request) -> Response:
        """Store one outcome or an array of them, durably. One bad outcome refuses the request."""
        body, now = await read_body(request, limits, "max_request_bytes"), time.time()

        def work() -> int:
            records = _each(
                parse(body, bodies.Outcome | list[bodies.Outcome]),
                lambda o: outcome_record(
                    o.unit, o.reward, o.done, now if o.time is None else o.time, o.id, o.decision_id, limits, o.metrics
                ),
            )
            recording.check(records)
            recording.durably(records)
            return len(records)

        return answer({"accepted": await run_in_threadpool(work)})

    @app.post("/v1/records", openapi_extra=described(schemas.RECORDS, schemas.ACCEPTED), responses={"4XX": {}})
    async def records(
        request: Request,
        lost: Count = 0,
        client: Annotated[str, Query(max_length=64)] = "",
        first: Count = 0,
        made: Count = 0,
        ended: bool = False,
    ) -> Response:
        """Store a client's records durably. `lost` counts those that it had to drop since it last said.

        The other numbers let the server count the records that a client made and never sent.
        """
        numbers = Numbers(client, first, lost, made, ended)
        if client:
            recording.numbering.announced(numbers)
        body = await read_body(request, limits, "max_request_bytes")
        if raw := [bytes(record) for record in parse(body, list[msgspec.Raw], False)]:
            await run_in_threadpool(recording.durably, raw)
        if client:
            recording.numbering.stored(numbers, len(raw))
        elif lost:
            recording.recorder.lose(lost, "a client had to drop them")
        return answer({"accepted": len(raw)})


def _each(asked: Any, work: Callable[[Any], Result]) -> list[Result]:
    results = []
    for place, item in enumerate(asked if isinstance(asked, list) else [asked]):
        try:
            results.append(work(item))
        except ValueError as error:
            text = f"item {place}: {error}" if isinstance(asked, list) else str(error)
            raise (Refused(text, error.reason) if isinstance(error, Refused) else Refused(text)) from None
    return results

"""The routes that let a nightly job send only what is needed, and be run again."""

from typing import Annotated

import msgspec
from fastapi import FastAPI, Request, Response
from fastapi.concurrency import run_in_threadpool

from spdstream.data.limits import Limits
from spdstream.deciding.campaign import StateFields
from spdstream.web import schemas
from spdstream.web.bodies import answer, described, parse, read_body
from spdstream.web.ledger import Ledger
from spdstream.web.openapi import list_of, schema_of


class DecidedRequest(msgspec.Struct, forbid_unknown_fields=True):
    decision_ids: Annotated[list[str], msgspec.Meta(max_length=100_000)]
    since: float = 0.0
    wait: bool = True


def add_job_routes(app: FastAPI, ledger: Ledger, reading: StateFields, limits: Limits) -> None:
    @app.get("/v1/reading", openapi_extra=described(gives=schema_of(StateFields)))
    async def how_it_reads() -> Response:
        """The fields that the learner reads from a state, the names of an action's parts, and its time zone."""
        return answer(reading)

    @app.post("/v1/decided", openapi_extra=described(schema_of(DecidedRequest), list_of(schemas.DECIDED)))
    async def decided(request: Request) -> Response:
        """Those of some decisions that were recorded from `since` on. With `wait`, the latest records count too."""
        asked = parse(await read_body(request, limits, "max_request_bytes"), DecidedRequest, warns=False)
        return answer(await run_in_threadpool(ledger.decided, asked.decision_ids, asked.since, asked.wait))

    @app.get("/v1/filed", openapi_extra=described(gives=schemas.FILED))
    def filed() -> Response:
        """How many records were left out, by reason. It is null while some that were sent are still to be filed."""
        return answer({"skipped": ledger.left_out()})

"""The routes of the ledger. They hold customers' data, so the guard treats even reading as a write."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Generator
from typing import Annotated, Any, Literal, Protocol

import anyio
import msgspec
from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse

from spdstream.data.limits import Limits, quoted
from spdstream.data.times import to_seconds
from spdstream.ledger.folder import Void
from spdstream.web import schemas
from spdstream.web.bodies import answer, described, parse, read_body

_ERASING_SECONDS = 60.0
_TYPES = {"parquet": "application/vnd.apache.parquet", "csv": "text/csv"}
Moment = Annotated[str | None, Query(max_length=60)]


class Stretch(msgspec.Struct, forbid_unknown_fields=True):
    since: Any
    until: Any
    only: Literal["outcomes"] | None = None
    undo: bool = False


class Ledger(Protocol):
    def story(self, unit: str) -> dict[str, Any] | None: ...

    def export(self, since: float, until: float, format: Literal["parquet", "csv"]) -> Generator[bytes, None, None]: ...

    def void(self, void: Void, undo: bool) -> None: ...

    def erase(self, unit: str) -> int: ...

    def is_erasing(self, key: int) -> bool: ...

    def voids(self) -> list[dict[str, Any]]: ...


def add_ledger_routes(app: FastAPI, ledger: Ledger, limits: Limits) -> None:
    @app.get("/v1/units/{unit:path}", openapi_extra=described(gives=schemas.STORY), responses={"4XX": {}})
    def why(unit: str) -> Response:
        """A unit's arm, decisions and outcomes, each decision with the rule that made it."""
        if (story := ledger.story(unit)) is None:
            raise HTTPException(404, f"the ledger does not hold the unit {quoted(unit)}")
        return answer(story, headers={"Cache-Control": "no-store"})

    @app.delete(
        "/v1/units/{unit:path}",
        openapi_extra=described(gives=schemas.ERASED),
        responses={"4XX": {}, 202: {"description": "Under way"}},
    )
    async def erase(unit: str, wait: Annotated[float, Query(ge=0, le=_ERASING_SECONDS)] = _ERASING_SECONDS) -> Response:
        """Remove a unit from the state folder. After `wait` seconds the answer is 202, and the work goes on."""
        key, deadline = await run_in_threadpool(ledger.erase, unit), time.monotonic() + wait
        while (erasing := ledger.is_erasing(key)) and time.monotonic() < deadline:
            await asyncio.sleep(0.05)
        return answer({"erased": not erasing}, 202 if erasing else 200)

    @app.post("/v1/void", openapi_extra=described(schemas.STRETCH, schemas.VOIDS))
    async def void(request: Request) -> Response:
        """Set a stretch of time aside, for learning and for the experiment. With `undo`, take it back."""
        asked = parse(await read_body(request, limits, "max_record_bytes"), Stretch)
        stretch = Void(to_seconds(asked.since, "since"), to_seconds(asked.until, "until"), asked.only)
        await run_in_threadpool(ledger.void, stretch, asked.undo)
        return answer({"voids": ledger.voids()})

    file = {"description": "The file", "content": {kind: {} for kind in _TYPES.values()}}
    errors = {code: about for code, about in described()["responses"].items() if code != "200"}

    @app.get(
        "/v1/export", response_class=Response, responses={200: file, "4XX": {}}, openapi_extra={"responses": errors}
    )
    async def export(
        format: Literal["parquet", "csv"] = "parquet", since: Moment = None, until: Moment = None
    ) -> Response:
        """The decisions from `since` and before `until`, one to a row, each with its reward."""
        first = -math.inf if since is None else to_seconds(since, "since")
        last = math.inf if until is None else to_seconds(until, "until")
        pieces = ledger.export(first, last, format)
        opening = await run_in_threadpool(next, pieces)  # so that a failure to begin is still an error
        headers = {"Content-Disposition": f'attachment; filename="decisions.{format}"', "Cache-Control": "no-store"}
        return _Closing(_streamed(opening, pieces), pieces, headers, _TYPES[format])


class _Closing(StreamingResponse):
    """A reader who leaves must not keep the ledger's files in use."""

    def __init__(
        self, body: AsyncIterator[bytes], pieces: Generator[bytes, None, None], headers: dict[str, str], kind: str
    ) -> None:
        super().__init__(body, headers=headers, media_type=kind)
        self._pieces = pieces

    async def __call__(self, *arguments: Any) -> None:
        try:
            await super().__call__(*arguments)
        finally:
            with anyio.CancelScope(shield=True):
                await run_in_threadpool(self._pieces.close)


async def _streamed(piece: bytes | None, rest: Generator[bytes, None, None]) -> AsyncIterator[bytes]:
    while piece is not None:
        yield piece
        piece = await run_in_threadpool(next, rest, None)

"""The routes of the ledger. They hold customers' data, so the guard treats even reading as a write."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Callable, Generator
from typing import Annotated, Any, Literal, Protocol

import anyio
import msgspec
from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.types import Message, Receive, Scope, Send

from spdstream.data.limits import Limits, Refused, quoted
from spdstream.data.times import to_bound
from spdstream.ledger.manifest import Void
from spdstream.ledger.questions import Asked
from spdstream.web import schemas
from spdstream.web.bodies import answer, described, parse, read_body
from spdstream.web.openapi import schema_of

log = logging.getLogger(__name__)

_ERASING_SECONDS = 60.0
_MOST_RECORDS = 10_000  # of one story
# A download keeps the ledger's files in use, so its reader may stall only for so many seconds.
_PATIENCE = 600.0
_PATIENCE_WHEN_ERASING = 5.0
_TYPES = {"parquet": "application/vnd.apache.parquet", "csv": "text/csv"}
_TAR = "application/x-tar"
Wait = Annotated[float, Query(ge=0, le=_ERASING_SECONDS)]
Moment = Annotated[str | None, Query(max_length=60)]


class _AnyId(PathConvertor):
    regex = "(?s:.*)"  # line breaks too


register_url_convertor("id", _AnyId())


class Stretch(msgspec.Struct, forbid_unknown_fields=True):
    since: Any
    until: Any
    only: Literal["outcomes"] | None = None
    undo: bool = False


class Units(msgspec.Struct, forbid_unknown_fields=True):
    units: Annotated[list[Any], msgspec.Meta(min_length=1)]


class Ledger(Protocol):
    def story(self, unit: str, offset: int, limit: int) -> dict[str, Any] | None: ...

    def questions(self) -> list[Asked]: ...

    def decided(self, ids: list[str], since: float, wait: bool) -> list[dict[str, Any]]: ...

    def report(self, since: float, until: float) -> Any: ...

    def left_out(self) -> dict[str, int] | None: ...

    def export(self, since: float, until: float, format: Literal["parquet", "csv"]) -> Generator[bytes, None, None]: ...

    def void(self, void: Void, undo: bool) -> None: ...

    def erase(self, units: list[Any]) -> tuple[frozenset[int], list[str]]: ...

    def is_erasing(self, keys: frozenset[int] | None = None) -> bool: ...

    def backup(self) -> Generator[bytes, None, None]: ...

    def accept_loss(self) -> dict[str, Any]: ...

    def voids(self) -> list[dict[str, Any]]: ...


def add_ledger_routes(app: FastAPI, ledger: Ledger, limits: Limits) -> None:
    from spdstream.experiment.report import Report  # a replica has no ledger, and need not load SciPy

    @app.get("/v1/units/{unit:id}", openapi_extra=described(gives=schemas.STORY), responses={"4XX": {}})
    def why(
        unit: str,
        offset: Annotated[int, Query(ge=0, le=10**12)] = 0,
        limit: Annotated[int, Query(ge=1, le=_MOST_RECORDS)] = _MOST_RECORDS,
    ) -> Response:
        """A unit's arm, outcomes and decisions, with the reasons that `decide` gave. `offset` skips the latest."""
        if (story := ledger.story(unit, offset, limit)) is None:
            raise HTTPException(404, f"the ledger does not hold the unit {quoted(unit)}")
        return answer(story, headers={"Cache-Control": "no-store"})

    @app.delete(
        "/v1/units/{unit:id}",
        openapi_extra=described(gives=schemas.ERASED),
        responses={"4XX": {}, 202: {"description": "Under way"}},
    )
    async def erase(unit: str, wait: Wait = _ERASING_SECONDS) -> Response:
        """Remove a unit from the state folder. After `wait` seconds the answer is 202, and the work goes on."""
        unknown, is_done = await erased([unit], wait)
        if unknown:
            raise HTTPException(404, f"the ledger does not hold the unit {quoted(unit)}, so nothing was erased")
        return answer({"erased": is_done}, 200 if is_done else 202)

    @app.post(
        "/v1/erase",
        openapi_extra=described(schemas.UNITS, schemas.ERASED_UNITS),
        responses={"4XX": {}, 202: {"description": "Under way"}},
    )
    async def erase_many(request: Request, wait: Wait = _ERASING_SECONDS) -> Response:
        """Remove many units in one pass. `unknown` lists those of which nothing was ever here."""
        unknown, is_done = await erased(parse(await read_body(request, limits, "max_request_bytes"), Units).units, wait)
        return answer({"erased": is_done, "unknown": unknown}, 200 if is_done else 202)

    async def erased(units: list[Any], wait: float) -> tuple[list[str], bool]:
        keys, unknown = await run_in_threadpool(ledger.erase, units)
        deadline = time.monotonic() + wait
        while (erasing := ledger.is_erasing(keys)) and time.monotonic() < deadline:
            await asyncio.sleep(0.05)
        return unknown, not erasing

    @app.post("/v1/void", openapi_extra=described(schemas.STRETCH, schemas.VOIDS))
    async def void(request: Request) -> Response:
        """Set a stretch of time aside, for learning and for the experiment. With `undo`, take it back."""
        asked = parse(await read_body(request, limits, "max_record_bytes"), Stretch)
        stretch = Void(to_bound(asked.since, "since"), to_bound(asked.until, "until"), asked.only)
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
        return await download(ledger.export(*_bounds(since, until), format), f"decisions.{format}", _TYPES[format])

    @app.get("/v1/report", openapi_extra=described(gives=schema_of(Report)), responses={"4XX": {}})
    def report(since: Moment = None, until: Moment = None) -> Response:
        """The money earned over the control from `since` and before `until`, what was sent, and what worked."""
        return answer(ledger.report(*_bounds(since, until)), headers={"Cache-Control": "no-store"})

    archive = {"description": "The file", "content": {_TAR: {}}}

    @app.get("/v1/backup", response_class=Response, responses={200: archive}, openapi_extra={"responses": errors})
    async def backup() -> Response:
        """The state folder and the ledger as they stand, as a tar file."""
        return await download(ledger.backup(), "spdstream-state.tar", _TAR)

    @app.post("/v1/accept-loss", openapi_extra=described(gives=schemas.LOSS))
    def accept_loss() -> Response:
        """Go on with what is left of a damaged ledger. The days that lost records become void."""
        return answer(ledger.accept_loss())

    async def download(pieces: Generator[bytes, None, None], name: str, kind: str) -> Response:
        opening = await run_in_threadpool(next, pieces)  # so that a failure to begin is still an error
        headers = {"Content-Disposition": f'attachment; filename="{name}"', "Cache-Control": "no-store"}
        return _Download(opening, pieces, headers, kind, ledger.is_erasing)


def _bounds(since: str | None, until: str | None) -> tuple[float, float]:
    first = -math.inf if since is None else to_bound(since, "since")
    last = math.inf if until is None else to_bound(until, "until")
    if first >= last:
        raise Refused("since must be before until")
    return first, last


class _Download(StreamingResponse):
    """A reader who leaves or stalls must not keep the ledger's files in use."""

    def __init__(
        self,
        opening: bytes,
        pieces: Generator[bytes, None, None],
        headers: dict[str, str],
        kind: str,
        is_erasing: Callable[[], bool],
    ) -> None:
        super().__init__(_streamed(opening, pieces), headers=headers, media_type=kind)
        self._pieces = pieces
        self._is_erasing = is_erasing
        self._held_up = 0.0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, lambda message: self._sent(send, message))
        except TimeoutError:
            log.warning("a download was cut off, as its reader had stalled")
        finally:
            with anyio.CancelScope(shield=True):
                await run_in_threadpool(self._pieces.close)

    async def _sent(self, send: Send, message: Message) -> None:
        sending, began = asyncio.ensure_future(send(message)), time.monotonic()
        try:
            while not sending.done():
                waited_from = time.monotonic()
                await asyncio.wait([sending], timeout=0.5)
                self._held_up += (time.monotonic() - waited_from) * self._is_erasing()
                if self._held_up > _PATIENCE_WHEN_ERASING or time.monotonic() > began + _PATIENCE:
                    raise TimeoutError
            sending.result()
        finally:
            sending.cancel()


async def _streamed(piece: bytes | None, rest: Generator[bytes, None, None]) -> AsyncIterator[bytes]:
    while piece is not None:
        yield piece
        piece = await run_in_threadpool(next, rest, None)

"""The routes. They read immutable snapshots, and never touch the learner."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from importlib import metadata, resources
from pathlib import Path
from typing import Annotated, Any, Protocol

from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.exceptions import RequestValidationError
from prometheus_client.exposition import choose_encoder

from spdstream.data.limits import Limits, Reason, Refused
from spdstream.deciding.campaign import StateFields
from spdstream.deciding.decider import Decider
from spdstream.policy import Decision, Policy
from spdstream.policy.allowed import Terms, without_a_policy
from spdstream.policy.unknown import UnknownValues
from spdstream.service.anonymous import WITHHELD, anonymous_status
from spdstream.service.metrics import WithoutSegments, make_registry
from spdstream.service.protocols import Unavailable
from spdstream.service.served import Served
from spdstream.web import bodies, schemas
from spdstream.web.bodies import answer, described, parse, read_body
from spdstream.web.deciding import Recording, add_deciding_routes
from spdstream.web.failures import Failures
from spdstream.web.guard import Guard, may_read_ledger
from spdstream.web.jobs import add_job_routes
from spdstream.web.ledger import Ledger, add_ledger_routes
from spdstream.web.refusals import Refusals, Watching
from spdstream.web.table import PolicyTable
from spdstream.web.tokens import Tokens

_PAGE_KINDS = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'",
    "Cache-Control": "no-cache",
}
_COMMAND_SECONDS = 120
_NO_POLICY = "no policy has been published yet"


class Host(Protocol):
    """A learner or a replica."""

    @property
    def served(self) -> Served | None: ...

    @property
    def decider(self) -> Decider: ...

    @property
    def healthy(self) -> bool: ...

    def status(self) -> dict[str, Any]: ...


class Operator(Protocol):
    def snapshots(self) -> list[dict[str, Any]]: ...

    def snapshot(self, version: int) -> Policy: ...

    def pin(self, version: int | None) -> Future[None]: ...

    def approve(self, version: int) -> Future[None]: ...

    def roll_out(self, share: float | None) -> Future[None]: ...


@dataclass(frozen=True)
class Controls:
    """What only a learner offers."""

    accept: Callable[[bytes], int]
    operator: Operator
    ledger: Ledger
    fed_by_requests: bool
    counters_file: Path | None = None
    reading: StateFields = field(default_factory=StateFields)


def create_app(
    host: Host,
    limits: Limits,
    controls: Controls | None = None,
    token: Tokens | None = None,
    loopback: bool = True,
    recording: Recording | None = None,
    from_file: bool = False,
) -> FastAPI:
    recording = recording or Recording()
    refusals = Refusals()

    def whole_status() -> dict[str, Any]:
        status = host.status()
        trouble = status["trouble"] | recording.trouble
        return status | {"recording": recording.status(), "requests": refusals.status(), "trouble": trouble}

    app = FastAPI(title="spdstream", version=metadata.version("spdstream"), docs_url=None, redoc_url=None)
    registry, latency = make_registry(whole_status, controls.counters_file if controls else None)
    app.add_middleware(Failures)
    app.add_middleware(Guard, tokens=token or Tokens(), loopback=loopback, latency=latency)
    app.add_middleware(Watching, refusals=refusals)
    _add_errors(app)
    _add_policy_routes(app, host, limits, from_file, refusals.unknown)
    _add_table_route(app, host, controls, recording.remembers)
    add_deciding_routes(app, lambda: host.decider, limits, recording, refusals.unknown)
    if controls:
        _add_learner_routes(app, host, limits, controls)
        add_ledger_routes(app, controls.ledger, limits)
        add_job_routes(app, controls.ledger, controls.reading, limits)

    @app.get("/v1/status", openapi_extra=described(gives=schemas.STATUS))
    async def status(request: Request) -> Response:
        """Counts, lag, lift, and anything that is failing. Only a caller who may read the ledger gets its values."""
        return answer(whole_status() if may_read_ledger(request.scope) else anonymous_status(whole_status()))

    @app.get("/healthz", openapi_extra=described(gives=schemas.HEALTH))
    async def alive() -> Response:
        """Fails when the working thread has died or is stuck."""
        if not host.healthy:
            raise HTTPException(503, "the working thread has stopped")
        return answer({"status": "ok"})

    @app.get("/readyz", openapi_extra=described(gives=schemas.HEALTH))
    async def ready() -> Response:
        """Passes once there is a policy to serve, or at once if requests are the only source of data."""
        if not (controls and controls.fed_by_requests):
            _served(host)
        return await alive()

    @app.get("/metrics", response_class=Response)
    async def metrics(request: Request) -> Response:
        """Prometheus metrics. Only a caller who may read the ledger gets those of segments."""
        encode, kind = choose_encoder(request.headers.get("accept", ""))
        shown = registry if may_read_ledger(request.scope) else WithoutSegments(registry)
        return Response(encode(shown), headers={"Content-Type": kind})

    for file in resources.files("spdstream.web").joinpath("static").iterdir():
        if kind := _PAGE_KINDS.get(Path(file.name).suffix):
            app.get(f"/{file.name.removesuffix('index.html')}", include_in_schema=False)(_page(file.read_bytes(), kind))
    if token:
        app.openapi().setdefault("components", {})["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        app.openapi()["security"] = [{"token": []}]
    return app


def _page(content: bytes, kind: str) -> Callable[[], Any]:
    async def page() -> Response:
        return Response(content, headers=_PAGE_HEADERS, media_type=kind)

    return page


def _served(host: Host) -> Served:
    if (served := host.served) is None:
        raise Unavailable(_NO_POLICY)
    return served


def _add_errors(app: FastAPI) -> None:
    @app.exception_handler(Refused)
    async def refused(request: Request, error: Refused) -> Response:
        code = 400 if error.reason == Reason.MALFORMED else 422
        return answer({"detail": str(error), "reason": error.reason}, code)

    @app.exception_handler(Unavailable)
    async def unavailable(request: Request, error: Unavailable) -> Response:
        return answer({"detail": str(error)}, 503, {"Retry-After": "1"})

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> Response:
        return answer({"detail": "; ".join(f"{item['loc'][-1]}: {item['msg']}" for item in error.errors())}, 422)


def _add_policy_routes(app: FastAPI, host: Host, limits: Limits, from_file: bool, unknown: UnknownValues) -> None:
    @app.post("/v1/act", openapi_extra=described(schemas.QUESTION, schemas.DECISION))
    async def act(request: Request) -> Response:
        """Draw an action for a state. Under a horizon, `period` says which decision of the episode this is."""
        question = parse(await read_body(request, limits, "max_record_bytes"), bodies.Question)
        if host.served is None and question.default is not None:
            terms = Terms.of(question.default, question.allowed)
            return answer(Decision(terms.spelt[next(iter(without_a_policy(terms)))], 1.0, 0, True)._asdict())
        policy = _served(host).policy
        if not policy.snapshot.fallback.actions and question.default is None and question.allowed is None:
            raise Unavailable("nothing has been learned yet, so there is no action without a default")
        if policy.horizon and question.period is None:
            raise Refused(f"period is missing: this policy has a horizon of {policy.horizon}", Reason.MISSING_FIELD)
        try:
            policy.label(question.state, limits)
            unknown.note(policy, question.state)
            return answer(
                policy.sample(question.state, question.period or 0, question.allowed, question.default)._asdict()
            )
        except Refused:
            raise
        except ValueError as error:
            raise Refused(str(error)) from None

    @app.get(
        "/v1/policy", openapi_extra=described(gives=schemas.SNAPSHOT), responses={304: {"description": "Unchanged"}}
    )
    def policy(request: Request) -> Response:
        """The snapshot being served."""
        if (served := host.served) is None:  # a client can already decide, if it knows the shares
            body = {"detail": _NO_POLICY, "rollout": host.decider.rollout}
            return answer(body, 503, {"Retry-After": "1"})
        headers = {"ETag": served.etag, "Vary": "Accept-Encoding", "Cache-Control": "no-cache"}
        headers |= {"Policy-Source": "file"} if from_file else {}
        held = [tag.strip().removeprefix("W/") for tag in request.headers.get("if-none-match", "").split(",")]
        if served.etag in held or "*" in held:
            return Response(status_code=304, headers=headers)
        if _accepts_gzip(request.headers.get("accept-encoding", "")):
            return Response(served.gzipped, 200, headers | {"Content-Encoding": "gzip"}, "application/json")
        return Response(served.document, 200, headers, "application/json")


def _add_table_route(app: FastAPI, host: Host, controls: Controls | None, remembers: bool) -> None:
    def chosen(version: int | None, is_operator: bool) -> Policy:
        if version is None:
            return _served(host).policy
        if not is_operator:
            raise HTTPException(403, f"only the served policy is open to all; {WITHHELD}")
        if controls is None:
            raise HTTPException(404, "a replica keeps no other version")
        try:
            return controls.operator.snapshot(version)
        except (LookupError, ValueError) as error:
            raise HTTPException(404, str(error)) from None

    @app.get("/v1/states", openapi_extra=described(gives=schemas.STATES), responses={"4XX": {}})
    def states(
        request: Request,
        search: Annotated[str, Query(max_length=1000)] = "",
        differs: bool = False,
        offset: Annotated[int, Query(ge=0, le=10**12)] = 0,
        limit: Annotated[int, Query(ge=1, le=1000)] = 50,
        version: Annotated[int | None, Query(ge=1, le=10**15)] = None,
    ) -> Response:
        """A page of the policy as a table, the most visited states first. `version` names a kept one, or a candidate.

        For a caller who may read the ledger, it is compared with the latest decisions' defaults, and else with the log.
        """
        is_operator = may_read_ledger(request.scope)
        policy = chosen(version, is_operator)
        questions = controls.ledger.questions() if controls and is_operator else []
        return answer(PolicyTable(policy, questions, remembers).page(search, differs, offset, limit))


def _accepts_gzip(header: str) -> bool:
    offers = (offer.replace(" ", "").partition(";q=") for offer in header.lower().split(","))
    return any(name == "gzip" and (not weight or weight.strip("0.")) for name, _, weight in offers)


def _add_learner_routes(app: FastAPI, host: Host, limits: Limits, controls: Controls) -> None:
    @app.post("/v1/transitions", openapi_extra=described(schemas.TRANSITIONS, schemas.ACCEPTED))
    async def transitions(request: Request) -> Response:
        """Store one transition or an array of them, durably. One bad transition refuses the request."""
        body = await read_body(request, limits, "max_request_bytes")
        return answer({"accepted": await run_in_threadpool(controls.accept, body)})

    @app.get("/v1/snapshots", openapi_extra=described(gives=schemas.SNAPSHOTS))
    def snapshots() -> Response:
        """The snapshots that are kept, newest first."""
        return answer(_pin_state(host) | {"snapshots": controls.operator.snapshots()})

    @app.post("/v1/pin", openapi_extra=described(schemas.PIN, schemas.PINNED))
    async def pin(request: Request) -> Response:
        """Serve a kept snapshot until the pin is released. It is published again under a new version."""
        return await change_pin(parse(await read_body(request, limits, "max_record_bytes"), bodies.Pin).version)

    @app.delete("/v1/pin", openapi_extra=described(gives=schemas.PINNED))
    async def unpin() -> Response:
        """Serve the learner's policy again."""
        return await change_pin(None)

    @app.post("/v1/approve", openapi_extra=described(schemas.PIN, schemas.PINNED))
    async def approve(request: Request) -> Response:
        """Serve a candidate. It is published under a new version."""
        version = parse(await read_body(request, limits, "max_record_bytes"), bodies.Pin).version
        await _finished(await _if_kept(controls.operator.approve, version))
        return answer(_pin_state(host))

    @app.get("/v1/snapshots/{version}", openapi_extra=described(gives=schemas.SNAPSHOT), responses={"4XX": {}})
    async def snapshot(version: int) -> Response:
        """A kept snapshot, or a candidate."""
        return Response((await _if_kept(controls.operator.snapshot, version)).to_json(), 200, None, "application/json")

    async def change_pin(version: int | None) -> Response:
        await _finished(await _if_kept(controls.operator.pin, version))
        return answer(_pin_state(host))

    @app.post("/v1/rollout", openapi_extra=described(schemas.SHARE, schemas.ROLLED_OUT))
    async def rollout(request: Request) -> Response:
        """Set the share of units in the learned arm. 0 gives every unit its default, explorers too."""
        share = parse(await read_body(request, limits, "max_record_bytes"), bodies.Share).share
        await _finished(controls.operator.roll_out(None if share == "auto" else share))
        return answer(_pin_state(host) | {"rollout": host.decider.rollout})


async def _if_kept(work: Callable[[Any], Any], version: int | None) -> Any:
    try:
        return await run_in_threadpool(work, version)
    except (LookupError, ValueError) as error:
        raise HTTPException(404, str(error)) from None


async def _finished(command: Future[None]) -> None:
    try:
        await asyncio.wait_for(asyncio.wrap_future(command), _COMMAND_SECONDS)
    except TimeoutError:
        raise Unavailable("the learner is busy") from None


def _pin_state(host: Host) -> dict[str, Any]:
    served = host.served
    return {
        "policy_version": served.policy.version if served else 0,
        "pinned": served and served.policy.snapshot.pinned,
    }

"""Request bodies: their limit, their shapes, and how the API's description shows them."""

import logging
import re
from typing import Annotated, Any, Literal, get_args

import msgspec
from fastapi import HTTPException, Request, Response
from starlette.requests import ClientDisconnect

from spdstream.data.limits import Limits, Reason, Refused, quoted
from spdstream.policy.snapshot import timestamp
from spdstream.web.openapi import Schema
from spdstream.web.schemas import OBJECT, PROBLEM

log = logging.getLogger(__name__)

_MOST_WARNINGS = 100
_NAME = re.compile(r"[A-Za-z_]{1,40}")  # any other key may be a customer's id
_warned: dict[str, str] = {}  # when each warning last applied


class Question(msgspec.Struct):
    state: Any
    period: int | None = None
    allowed: list[Any] | None = None
    default: Any = None


class ToDecide(Question, kw_only=True):
    unit: Any
    time: Any = None
    decision_id: Any = None


class Outcome(msgspec.Struct):
    unit: Any
    reward: float
    done: bool = False
    time: Any = None
    id: Any = None
    decision_id: Any = None
    metrics: dict[str, float] | None = None


class Share(msgspec.Struct):
    share: Annotated[float, msgspec.Meta(ge=0, le=1)] | Literal["auto"]


class Pin(msgspec.Struct):
    version: Annotated[int, msgspec.Meta(ge=1)]


async def read_body(request: Request, limits: Limits, limit: str) -> bytes:
    """Refuses a body past the limit before holding it."""
    most, declared = getattr(limits, limit), request.headers.get("content-length", "0")
    if request.headers.get("content-encoding", "identity") != "identity":
        raise HTTPException(415, "request bodies must not be compressed")
    size, parts = int(declared) if declared.isdecimal() else 0, []
    if size <= most:
        size = 0
        try:
            async for part in request.stream():
                if (size := size + len(part)) > most:
                    break
                parts.append(part)
        except ClientDisconnect:
            raise HTTPException(400, "the request was cut short") from None
    if size > most:
        raise HTTPException(413, str(limits.exceeded(limit, "the request")))
    return b"".join(parts)


def parse(body: bytes, shape: Any, warns: bool = True) -> Any:
    """`shape` is a struct, or a struct or a list of them."""
    body = body.removeprefix(b"\xef\xbb\xbf")
    try:
        parsed = msgspec.json.decode(body, type=shape)
        if warns:
            _warn_of_unknown_keys(body, (get_args(shape) or [shape])[0].__struct_fields__)
        return parsed
    except msgspec.ValidationError as error:
        raise Refused(str(error)) from None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Refused(f"the body is not valid JSON: {error}", Reason.MALFORMED) from None


def _warn_of_unknown_keys(body: bytes, known: tuple[str, ...]) -> None:
    """A misspelt `allowed` would otherwise let a barred action through in silence."""
    found = msgspec.json.decode(body, type=dict[str, msgspec.Raw] | list[dict[str, msgspec.Raw]])
    for key in set().union(*(found if isinstance(found, list) else [found])).difference(known):
        name = f"the key {quoted(key)}" if _NAME.fullmatch(key) else "an unknown key"
        warning = f"a request has {name}, which is ignored; the keys are {', '.join(known)}"
        if warning not in _warned:
            if len(_warned) >= _MOST_WARNINGS:
                continue
            log.warning("%s", warning)
        _warned[warning] = timestamp()


def ignored_keys() -> list[dict[str, str]]:
    return [{"at": at, "warning": warning} for warning, at in _warned.copy().items()]


def answer(content: Any, code: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(msgspec.json.encode(content), code, headers, "application/json")


def _json(schema: Schema) -> dict[str, Any]:
    return {"content": {"application/json": {"schema": schema}}}


def described(takes: Schema | None = None, gives: Schema | None = None) -> dict[str, Any]:
    """An operation's part of the OpenAPI description. Its schemas may be named or not."""
    responses = {
        "200": {"description": "Done", **_json(gives or OBJECT)},
        "4XX": {"description": "Refused; `detail` says why", **_json(PROBLEM)},
        "503": {"description": "Not now; try again", **_json(PROBLEM)},
    }
    return {"responses": responses} | ({"requestBody": {"required": True, **_json(takes)}} if takes else {})

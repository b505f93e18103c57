"""Request bodies: their limit, their shapes, and how the API's description shows them."""

from typing import Annotated, Any, TypeVar

import msgspec
from fastapi import HTTPException, Request, Response
from starlette.requests import ClientDisconnect

from spdstream.limits import Limits, Reason, Refused

Shape = TypeVar("Shape")


class Question(msgspec.Struct):
    state: Any
    period: int | None = None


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


def parse(body: bytes, shape: type[Shape]) -> Shape:
    try:
        return msgspec.json.decode(body.removeprefix(b"\xef\xbb\xbf"), type=shape)
    except msgspec.ValidationError as error:
        raise Refused(str(error)) from None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Refused(f"the body is not valid JSON: {error}", Reason.MALFORMED) from None


def answer(content: Any, code: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(msgspec.json.encode(content), code, headers, "application/json")


def _object(required: dict[str, Any], **optional: Any) -> dict[str, Any]:
    return {"type": "object", "required": list(required), "properties": required | optional}


def _json(schema: dict[str, Any]) -> dict[str, Any]:
    return {"content": {"application/json": {"schema": schema}}}


def described(takes: dict[str, Any] | None = None, gives: dict[str, Any] | None = None) -> dict[str, Any]:
    """An operation's part of the OpenAPI description."""
    error = _json(_object({"detail": {"type": "string"}}))
    responses = {
        "200": {"description": "Done", **_json(gives or {"type": "object"})},
        "4XX": {"description": "Refused; `detail` says why", **error},
        "503": {"description": "Not now; try again", **error},
    }
    return {"responses": responses} | ({"requestBody": {"required": True, **_json(takes)}} if takes else {})


_INTEGER, _NUMBER, _FLAG = {"type": "integer"}, {"type": "number"}, {"type": "boolean"}
_PART = {"type": ["integer", "string"]}
_LABEL = {"anyOf": [_PART, {"type": "array", "items": _PART}]}
_TRANSITION = {
    "anyOf": [
        _object(
            {"state": _LABEL, "action": _LABEL, "next_state": {"anyOf": [_LABEL, {"type": "null"}]}, "reward": _NUMBER},
            done=_FLAG,
            count=_INTEGER | {"minimum": 1},
            reward_variance=_NUMBER | {"minimum": 0},
        ),
        {"type": "array", "prefixItems": [_LABEL, _LABEL, _LABEL, _NUMBER, _FLAG], "minItems": 4, "maxItems": 5},
    ]
}
TRANSITIONS = {"anyOf": [_TRANSITION, {"type": "array", "items": _TRANSITION}]}
ACCEPTED = _object({"accepted": _INTEGER})
QUESTION = _object({"state": {"anyOf": [_LABEL, {"type": "object"}]}}, period=_INTEGER | {"minimum": 0})
DECISION = _object({"action": _LABEL, "probability": _NUMBER, "policy_version": _INTEGER, "fallback": _FLAG})
STATUS = _object(dict.fromkeys(("transitions", "rejected", "policy_version", "lag"), _INTEGER))
PIN = _object({"version": _INTEGER | {"minimum": 1}})
_CHOICE = {"actions": {"type": "array", "items": _LABEL}, "probabilities": {"type": "array", "items": _NUMBER}}
SNAPSHOT = _object(
    {
        **dict.fromkeys(("format", "version", "transitions"), _INTEGER),
        "created_at": {"type": "string"},
        "learner": {"type": "object"},
        "states": {
            "type": "array",
            "items": _object({"state": _LABEL, **_CHOICE, "value": _NUMBER, "visits": _NUMBER}, period=_INTEGER),
        },
        "fallback": _object(_CHOICE),
    }
)

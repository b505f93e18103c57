"""Request bodies: their limit, their shapes, and how the API's description shows them."""

import logging
from typing import Annotated, Any, Literal, get_args

import msgspec
from fastapi import HTTPException, Request, Response
from starlette.requests import ClientDisconnect

from spdstream.data.limits import Limits, Reason, Refused, quoted

log = logging.getLogger(__name__)

_MOST_WARNINGS = 100
_warned: set[str] = set()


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
        if len(_warned) < _MOST_WARNINGS and (name := quoted(key)) not in _warned:
            _warned.add(name)
            log.warning("a request has the key %s, which is ignored; the keys are %s", name, ", ".join(known))


def answer(content: Any, code: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(msgspec.json.encode(content), code, headers, "application/json")


def _object(required: dict[str, Any], **optional: Any) -> dict[str, Any]:
    return {"type": "object", "required": list(required), "properties": required | optional}


def _json(schema: dict[str, Any]) -> dict[str, Any]:
    return {"content": {"application/json": {"schema": schema}}}


def one_or_many(schema: dict[str, Any]) -> dict[str, Any]:
    return {"anyOf": [schema, {"type": "array", "items": schema}]}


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
TRANSITIONS = one_or_many(_TRANSITION)
ACCEPTED = _object({"accepted": _INTEGER})
_STATE, _TIME = {"anyOf": [_LABEL, {"type": "object"}]}, {"type": ["number", "string"]}
_TERMS = {"period": _INTEGER | {"minimum": 0}, "allowed": {"type": "array", "items": _LABEL, "minItems": 1}}
QUESTION = _object({"state": _STATE}, default=_LABEL, **_TERMS)
TO_DECIDE = _object({"unit": _PART, "state": _STATE, "default": _LABEL}, time=_TIME, decision_id=_PART, **_TERMS)
DECIDED = _object(
    {
        "action": {},
        "probability": _NUMBER,
        "arm": {"enum": ["control", "learned", "explorer"]},
        "policy_version": _INTEGER,
        "decision_id": _PART,
    }
)
OUTCOME = _object(
    {"unit": _PART, "reward": _NUMBER},
    done=_FLAG,
    time=_TIME,
    id=_PART,
    decision_id=_PART,
    metrics={"type": "object", "additionalProperties": _NUMBER},
)
RECORDS = {"type": "array", "items": {"type": "object"}}
SHARE = _object({"share": {"anyOf": [_NUMBER | {"minimum": 0, "maximum": 1}, {"const": "auto"}]}})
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

"""Keeps account of the requests that were refused, or that held a value which the policy does not know."""

from collections import Counter
from typing import Any

import msgspec
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from spdstream.data.labels import printable
from spdstream.policy.snapshot import timestamp
from spdstream.policy.unknown import UnknownValues
from spdstream.web.bodies import ignored_keys
from spdstream.web.guard import route_of

_KEPT = 20
_WATCHED = {f"/v1/{name}" for name in ("decide", "outcomes", "records", "transitions", "act")}
_ERASING = {("POST", "/v1/erase"), ("DELETE", "/v1/units/{unit:id}")}


class Refusals:
    """Since the server started. Those with one cause are counted together, and the latest comes last."""

    def __init__(self) -> None:
        self._count = 0
        self.unknown = UnknownValues()
        self._recent: dict[tuple[str, int, str], dict[str, Any]] = {}

    def add(self, route: str, code: int, error: str) -> None:
        recent, cause = dict(self._recent), (route, code, error)  # other threads read the old one
        count = recent.pop(cause, {"count": 0})["count"] + 1
        recent[cause] = {"at": timestamp(), "route": route, "code": code, "error": error, "count": count}
        self._recent = dict(list(recent.items())[-_KEPT:])
        self._count += 1

    def forget_examples(self) -> None:
        """They quote their requests."""
        self._recent = {}
        self.unknown.forget_values()

    def status(self) -> dict[str, Any]:
        unknown = Counter[str]()  # by field alone, as anybody may read the status
        for (field, _), count in list(self.unknown.counts.items()):
            unknown[field] += count
        refused = {"refused": self._count, "recent": list(self._recent.values())}
        return refused | {"ignored": ignored_keys(), "unknown": dict(unknown)}


class Watching:
    """It lies outside the guard, so that it sees a wrong token too."""

    def __init__(self, app: ASGIApp, refusals: Refusals) -> None:
        self._app = app
        self._refusals = refusals

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["method"] == "GET":
            return await self._app(scope, receive, send)
        code = 0

        async def noting(message: Message) -> None:
            nonlocal code
            if message["type"] == "http.response.start":
                code = message["status"]
                if (scope["method"], route_of(scope)) in _ERASING:
                    self._refusals.forget_examples()
            elif 400 <= code < 500 and scope["path"] in _WATCHED and (body := message.get("body")):
                self._refusals.add(scope["path"], code, printable(msgspec.json.decode(body)["detail"]))
            await send(message)

        return await self._app(scope, receive, noting)

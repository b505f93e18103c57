"""Who may ask what. Also times every request."""

import hmac
import ipaddress
import time
from urllib.parse import urlsplit

from prometheus_client import Histogram
from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from spdstream.web.tokens import Tokens

# Any other route may hold customers' data.
_OPEN_WITHOUT_TOKENS = {
    ("POST", "/v1/act"),
    *((method, f"/v1/{name}") for method in ("GET", "HEAD") for name in ("policy", "states", "status", "snapshots")),
}
_FOR_CLIENTS = {
    *(("GET", f"/v1/{name}") for name in ("policy", "reading", "filed")),
    *(("POST", f"/v1/{name}") for name in ("decide", "decided", "outcomes", "records", "transitions", "act")),
}
_MAY_READ_LEDGER = "spdstream.may_read_ledger"


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _from_this_machine(headers: Headers) -> bool:
    """Browsers name the page behind a write. A page can also point its own name at 127.0.0.1."""
    host = headers.get("host", "")
    try:
        named = urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return False
    own_page = headers.get("origin") in (None, f"http://{host}")
    return is_loopback(named) and own_page and headers.get("sec-fetch-site") in (None, "same-origin", "none")


def _bears(headers: Headers, token: str | None) -> bool:
    scheme, _, given = headers.get("authorization", "").partition(" ")
    if not token or scheme.lower() != "bearer":
        return False
    return hmac.compare_digest(given.strip().encode("latin-1"), token.encode())


def may_read_ledger(scope: Scope) -> bool:
    """Only such a caller is told anything that names or singles out a customer."""
    return scope.get(_MAY_READ_LEDGER, False)


def route_of(scope: Scope) -> str:
    """The route's pattern, never the path: that is the caller's text."""
    return getattr(scope.get("route"), "path", "other")


def _asked(scope: Scope) -> tuple[str, str]:
    return scope["method"], scope["path"].rstrip("/")


class Guard:
    def __init__(self, app: ASGIApp, tokens: Tokens, loopback: bool, latency: Histogram) -> None:
        self._app = app
        self._tokens = tokens
        self._loopback = loopback
        self._latency = latency

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        began, code = time.perf_counter(), 500
        scope[_MAY_READ_LEDGER] = self._is_operator(Headers(scope=scope))

        async def noting(message: Message) -> None:
            nonlocal code
            if message["type"] == "http.response.start":
                code = message["status"]
                message["headers"] = [*message["headers"], (b"x-content-type-options", b"nosniff")]
            await send(message)

        try:
            await (self._refusal(scope) or self._app)(scope, receive, noting)
        finally:
            self._latency.labels(route_of(scope), code).observe(time.perf_counter() - began)
        return None

    def _is_operator(self, headers: Headers) -> bool:
        if self._tokens:
            return _bears(headers, self._tokens.operator)
        return self._loopback and _from_this_machine(headers)

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        if may_read_ledger(scope) or not scope["path"].startswith("/v1"):
            return None
        return self._refusal_with_tokens(scope) if self._tokens else self._refusal_without_tokens(scope)

    def _refusal_with_tokens(self, scope: Scope) -> JSONResponse | None:
        if not _bears(Headers(scope=scope), self._tokens.client):
            return JSONResponse({"detail": "this needs the bearer token"}, 401, {"WWW-Authenticate": "Bearer"})
        if _asked(scope) in _FOR_CLIENTS:
            return None
        detail = "the client token only decides, reports and reads the policy; this needs SPDSTREAM_TOKEN"
        return JSONResponse({"detail": detail}, 403, {"WWW-Authenticate": 'Bearer error="insufficient_scope"'})

    def _refusal_without_tokens(self, scope: Scope) -> JSONResponse | None:
        if _asked(scope) in _OPEN_WITHOUT_TOKENS:
            return None
        what = "requests for the ledger" if scope["method"] in ("GET", "HEAD") else "writes"
        if not self._loopback:
            return JSONResponse(
                {"detail": f"a server bound beyond loopback accepts {what} only with SPDSTREAM_TOKEN set"}, 403
            )
        return JSONResponse({"detail": f"{what} from another site or host name need SPDSTREAM_TOKEN set"}, 403)

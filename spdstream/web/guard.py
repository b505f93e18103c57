"""Who may ask what. Also times every request."""

import hmac
import ipaddress
import time
from urllib.parse import urlsplit

from prometheus_client import Histogram
from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_CUSTOMERS_DATA = ("/v1/units", "/v1/export")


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


class Guard:
    def __init__(self, app: ASGIApp, token: str | None, loopback: bool, latency: Histogram) -> None:
        self._app, self._loopback, self._latency = app, loopback, latency
        self._token = token.encode() if token else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        began, code = time.perf_counter(), 500

        async def noting(message: Message) -> None:
            nonlocal code
            if message["type"] == "http.response.start":
                code = message["status"]
                message["headers"] = [*message["headers"], (b"x-content-type-options", b"nosniff")]
            await send(message)

        try:
            await (self._refusal(scope) or self._app)(scope, receive, noting)
        finally:
            # The route's pattern, never the path: that is the caller's text.
            self._latency.labels(getattr(scope.get("route"), "path", "other"), code).observe(
                time.perf_counter() - began
            )
        return None

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        if not scope["path"].startswith("/v1"):
            return None
        if self._token:
            scheme, _, given = Headers(scope=scope).get("authorization", "").partition(" ")
            if scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode("latin-1"), self._token):
                return None
            return JSONResponse({"detail": "this needs the bearer token"}, 401, {"WWW-Authenticate": "Bearer"})
        is_private = scope["path"].startswith(_CUSTOMERS_DATA)
        if (scope["method"] in ("GET", "HEAD") and not is_private) or scope["path"] == "/v1/act":
            return None
        what = "requests for the ledger" if is_private else "writes"
        if not self._loopback:
            return JSONResponse(
                {"detail": f"a server bound beyond loopback accepts {what} only with SPDSTREAM_TOKEN set"}, 403
            )
        if not _from_this_machine(Headers(scope=scope)):
            return JSONResponse({"detail": f"{what} from another site or host name need SPDSTREAM_TOKEN set"}, 403)
        return None

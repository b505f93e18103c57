"""Asks a running learner."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import httpx

from spdstream.cli import settings, wiring


def ask(given: settings.Remote, method: str, route: str, body: Any = None) -> dict[str, Any]:
    with _answer(given, method, route, json=body, timeout=150) as response:
        return _json_of(response, given)


def download(given: settings.Remote, route: str, query: dict[str, Any]) -> Iterator[bytes]:
    with _answer(given, "GET", route, params=query, timeout=httpx.Timeout(30, read=None)) as response:
        yield from response.iter_bytes()


@contextmanager
def _answer(given: settings.Remote, method: str, route: str, **request: Any) -> Iterator[httpx.Response]:
    token = wiring.token(given)
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    try:
        with httpx.stream(method, given.url.rstrip("/") + route, headers=headers, **request) as response:
            if not response.is_success:
                detail = _json_of(response, given).get("detail")
                raise ValueError(f"{given.url} is not a learner" if detail == "Not Found" else str(detail))
            yield response
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise ValueError(f"no learner answers at {given.url} ({error}); set --url") from None


def _json_of(response: httpx.Response, given: settings.Remote) -> dict[str, Any]:
    try:
        response.read()
        return dict(response.json())
    except (ValueError, TypeError) as error:
        raise ValueError(f"no learner answers at {given.url} ({error}); set --url") from None
